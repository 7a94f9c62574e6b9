//! The pods that take and restore backups, each with the weakest token that will do, and the one that checks an image.

use gmu_crds::{BackupPlace, GmuBackupSpec, RestoreFrom};
use serde_json::{Value, json};

use super::pod::{self, PROGRAM, TLS_DIR, literal};
use crate::desired::Desired;
use crate::digest;
use crate::image_check::ImageCheck;
use crate::names::{Tier, annotation, label, port};

const BACKUP_DIR: &str = "/backup";
const STORE_CA_DIR: &str = "/run/gmu/store-ca";
/// A run that hangs would keep all later ones from starting.
pub const BACKUP_DEADLINE_SECONDS: u32 = 6 * 3600;

/// How a Job gets into the cluster.
struct ClusterAccess {
    host: String,
    has_tls: bool,
    role: &'static str,
}

/// A cluster that has keys is left alone, such as one that was made again over its old volumes.
pub fn restore(desired: &Desired, from: &RestoreFrom) -> Value {
    // Every certificate has this name, and it leads to the pods while the Service does not.
    let access = ClusterAccess { host: desired.names.member_name(), has_tls: true, role: "read-write" };
    let at = from.time.as_ref().map(|time| literal(&format!("--at={time}")));
    let arguments = Vec::from_iter(["restore", "--if-empty"].into_iter().chain(at.as_deref()));
    let spec = spec(desired, &from.place, access, &arguments);
    json!({"metadata": {"annotations": {annotation::WISH: digest::of(from)}}, "spec": spec})
}

/// The spec of a Job. Its pod leaves the list of backups as its termination message.
pub fn backup(desired: &Desired, wish: &GmuBackupSpec) -> Value {
    let mut spec = saving(desired, wish, &[]);
    spec["activeDeadlineSeconds"] = json!(BACKUP_DEADLINE_SECONDS);
    let file = json!({"name": "GMU_BACKUP_STATUS_FILE", "value": "/dev/termination-log"});
    pod::push(&mut spec["template"]["spec"]["containers"][0]["env"], file);
    spec
}

/// The spec of a Deployment. Its pod lists the backups on the port that the network policy opens to the operator.
pub fn continuous_backup(desired: &Desired, name: &str, wish: &GmuBackupSpec) -> Value {
    let address = format!("--status-address=[::]:{}", port::PEER);
    let mut template = saving(desired, wish, &["--follow", &address])["template"].take();
    template["metadata"]["labels"][label::BACKUP] = json!(name);
    template["spec"]["restartPolicy"] = json!("Always");
    json!({
        "replicas": i32::from(!wish.suspend),
        "selector": {"matchLabels": {label::BACKUP: name}},
        "strategy": {"type": "Recreate"},
        "template": template,
    })
}

fn saving(desired: &Desired, wish: &GmuBackupSpec, flags: &[&str]) -> Value {
    let Desired { names, security, .. } = desired;
    // Through the Service, so that a cluster which waits for its restore is never backed up. A certificate of the
    // user's has that name only if clients need it.
    let has_tls = security.client_tls || security.tls_secret_name.is_none();
    let access = ClusterAccess { host: names.host(&names.cluster), has_tls, role: "read-only" };
    let keep = format!("--keep={}", wish.keep.unwrap_or(i32::MAX));
    spec(desired, &wish.to, access, &[&["backup", &keep, "--timeout=2m"], flags].concat())
}

pub fn image_check(desired: &Desired, check: &ImageCheck) -> Value {
    let mut template = pod::base(desired, Tier::Job);
    let pod = &mut template["spec"];
    (pod["restartPolicy"], pod["automountServiceAccountToken"]) = (json!("Never"), json!(false));
    let container = &mut pod["containers"][0];
    container["image"] = json!(check.image);
    container["command"] = json!([PROGRAM, "supports-version", check.version.to_string()]);
    container["resources"] =
        json!({"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "128Mi"}});
    // 2 means no. The first release gives it too, since it does not know the command.
    let is_answer = json!({"containerName": "gmu", "operator": "In", "values": [2]});
    let policy = json!({"rules": [{"action": "FailJob", "onExitCodes": is_answer}]});
    json!({
        "metadata": {"annotations": {annotation::WISH: check.wish()}},
        "spec": {"backoffLimit": 2, "podFailurePolicy": policy, "template": template},
    })
}

fn spec(desired: &Desired, place: &BackupPlace, access: ClusterAccess, arguments: &[&str]) -> Value {
    let (names, s3) = (&desired.names, place.s3.as_ref());
    let folder = place.volume.as_ref().map(|volume| format!("{BACKUP_DIR}/{}", volume.path));
    let target = literal(&s3.map(|s3| s3.url.clone()).or(folder).unwrap_or_default());
    let ca_secret = s3.and_then(|s3| s3.ca_secret_name.as_ref());
    let settings = [
        ("GMU_ENDPOINT", Some(format!("{}:{}", access.host, port::GRPC))),
        ("GMU_CA", access.has_tls.then(|| format!("{TLS_DIR}/ca.crt"))),
        ("AWS_ENDPOINT", s3.and_then(|s3| s3.endpoint.clone())),
        ("AWS_CA_BUNDLE", ca_secret.map(|_| format!("{STORE_CA_DIR}/ca.crt"))),
        ("AWS_REGION", s3.and_then(|s3| s3.region.clone())),
    ];
    let token = json!({"name": "GMU_TOKEN", "valueFrom": {"secretKeyRef": {"name": names.credentials(), "key": access.role}}});
    let env = settings
        .into_iter()
        .filter_map(|(name, value)| Some(json!({"name": name, "value": literal(&value?)})));

    let mut volumes = vec![
        json!({"name": "tls", "secret": {"secretName": desired.ca_secret(), "items": [{"key": "ca.crt", "path": "ca.crt"}]}}),
    ];
    let mut mounts = vec![json!({"name": "tls", "mountPath": TLS_DIR, "readOnly": true})];
    if let Some(name) = ca_secret {
        volumes.push(json!({"name": "store-ca", "secret": {"secretName": name, "items": [{"key": "ca.crt", "path": "ca.crt"}]}}));
        mounts.push(json!({"name": "store-ca", "mountPath": STORE_CA_DIR, "readOnly": true}));
    }
    if let Some(volume) = &place.volume {
        volumes.push(json!({"name": "backup", "persistentVolumeClaim": {"claimName": volume.claim_name}}));
        mounts.push(json!({"name": "backup", "mountPath": BACKUP_DIR}));
    }

    let mut template = pod::base(desired, Tier::Job);
    let pod = &mut template["spec"];
    (pod["restartPolicy"], pod["volumes"]) = (json!("Never"), json!(volumes));
    pod["serviceAccountName"] = json!(s3.and_then(|s3| s3.service_account_name.as_ref()));
    pod["automountServiceAccountToken"] = json!(false);
    let container = &mut pod["containers"][0];
    container["command"] = json!([&[PROGRAM], arguments, &[&target]].concat());
    container["env"] = env.chain([token]).collect();
    container["envFrom"] =
        json!(s3.and_then(|s3| s3.secret_name.as_ref()).map(|name| json!([{"secretRef": {"name": name}}])));
    container["volumeMounts"] = json!(mounts);
    container["resources"] =
        json!({"requests": {"cpu": "100m", "memory": "128Mi"}, "limits": {"memory": "1Gi"}});
    json!({"backoffLimit": 2, "template": template})
}
