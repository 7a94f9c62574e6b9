//! The Jobs that take and restore backups. Each gets the weakest token that will do.

use gmu_crds::BackupPlace;
use serde_json::{Value, json};

use super::pod::{self, PROGRAM, TLS_DIR, literal};
use crate::desired::Desired;
use crate::digest;
use crate::names::{Tier, annotation, port};

const BACKUP_DIR: &str = "/backup";

/// A cluster that has keys is left alone, such as one that was made again over its old volumes.
pub fn restore(desired: &Desired, place: &BackupPlace) -> Value {
    let spec = spec(desired, place, "read-write", &["restore", "--if-empty"]);
    json!({"metadata": {"annotations": {annotation::WISH: digest::of(place)}}, "spec": spec})
}

/// The spec of a Job.
pub fn backup(desired: &Desired, place: &BackupPlace, keep: Option<i32>) -> Value {
    spec(desired, place, "read-only", &["backup", &format!("--keep={}", keep.unwrap_or(i32::MAX))])
}

fn spec(desired: &Desired, place: &BackupPlace, role: &str, arguments: &[&str]) -> Value {
    let (names, s3) = (&desired.names, place.s3.as_ref());
    let folder = place.volume.as_ref().map(|volume| format!("{BACKUP_DIR}/{}", volume.path));
    let target = literal(&s3.map(|s3| s3.url.clone()).or(folder).unwrap_or_default());
    let settings = [
        // Every certificate has this name, and it leads to the pods during a restore too.
        ("GMU_ENDPOINT", Some(format!("{}:{}", names.member_name(), port::GRPC))),
        ("GMU_CA", Some(format!("{TLS_DIR}/ca.crt"))),
        ("AWS_ENDPOINT", s3.and_then(|s3| s3.endpoint.clone())),
        ("AWS_REGION", s3.and_then(|s3| s3.region.clone())),
    ];
    let token = json!({"name": "GMU_TOKEN", "valueFrom": {"secretKeyRef": {"name": names.credentials(), "key": role}}});
    let env = settings
        .into_iter()
        .filter_map(|(name, value)| Some(json!({"name": name, "value": literal(&value?)})));

    let mut volumes = vec![
        json!({"name": "tls", "secret": {"secretName": desired.tls_secret(), "items": [{"key": "ca.crt", "path": "ca.crt"}]}}),
    ];
    let mut mounts = vec![json!({"name": "tls", "mountPath": TLS_DIR, "readOnly": true})];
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
