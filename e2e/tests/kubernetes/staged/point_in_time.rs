//! A continuous backup to an S3 server behind a private authority.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::SystemTime;

use gmu_crds::GmuBackupStatus;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{
    Dataset, Load, Namespace, Run, bank, block_on, eventually, expect, figure, gmu, operator, settings,
};
use crate::resp::Resp;

/// The control plane's, which every pod reaches.
const ADDRESS: &str = "10.70.0.1";
const PORT: &str = "8333";
const PLACE: &str = "s3://backups/demo";

struct S3(Child, TempDir);

impl S3 {
    fn start() -> Self {
        let (mut command, folder) =
            (Command::new(settings::source("e2e/s3-server")), TempDir::new().unwrap());
        let child = command.arg(folder.path()).args([ADDRESS, PORT]).stdout(Stdio::piped()).spawn().unwrap();
        let mut s3 = Self(child, folder);
        assert_eq!(BufReader::new(s3.0.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "ready");
        s3
    }

    fn authority(&self) -> String {
        format!("{}/ca.crt", self.1.path().display())
    }

    /// The latest time that the bucket covers.
    fn until(&self) -> Timestamp {
        let list = gmu(&["restore", PLACE, "--list", "--json"])
            .env("AWS_ENDPOINT", &format!("https://{ADDRESS}:{PORT}"))
            .env("AWS_CA_BUNDLE", &self.authority())
            .env("AWS_ACCESS_KEY_ID", "backup")
            .env("AWS_SECRET_ACCESS_KEY", "backup-secret");
        let newest: Value = serde_json::from_str(list.succeeds().lines().last().unwrap()).unwrap();
        newest["until"].as_str().unwrap().parse().unwrap()
    }

    fn await_present(&self) -> Timestamp {
        let now = Timestamp::now();
        eventually("the bucket to have all changes", || {
            Some(self.until()).filter(|&it| it >= now).ok_or("not yet".into())
        })
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        let _ = Run::new("bash").args(&["-c", &format!("kill {}", self.0.id())]).attempt();
        let _ = self.0.wait();
    }
}

fn await_state(namespace: &Namespace, reason: &str) -> GmuBackupStatus {
    eventually(&format!("the backup to be {reason}"), || {
        let status: GmuBackupStatus =
            serde_json::from_str(&namespace.field("gmubackup/always", "{.status}")?)
                .map_err(|error| error.to_string())?;
        expect(status.conditions[0].reason == reason, format!("{status:?}")).map(|()| status)
    })
}

fn operator_metric(namespace: &Namespace, name: &str) -> i64 {
    let url =
        format!("/api/v1/namespaces/{}/pods/{}:8080/proxy/metrics", operator::NAMESPACE, operator::leader());
    let text = namespace.kubectl(&["get", "--raw", &url]).succeeds();
    let line = text.lines().find(|line| line.starts_with(name) && line.contains(&namespace.name));
    line.and_then(|line| line.rsplit(' ').next()?.parse().ok()).expect(&text)
}

#[test]
fn a_new_cluster_starts_from_the_moment_before_a_flush() {
    let (namespace, s3) = (Namespace::shared("moment"), S3::start());
    let keys =
        ["--from-literal=AWS_ACCESS_KEY_ID=backup", "--from-literal=AWS_SECRET_ACCESS_KEY=backup-secret"];
    namespace.kubectl(&["create", "secret", "generic", "keys"]).args(&keys).succeeds();
    namespace
        .kubectl(&["create", "secret", "generic", "authority", "--from-file", &s3.authority()])
        .succeeds();
    let endpoint = format!("https://{ADDRESS}:{PORT}");
    let place =
        json!({"url": PLACE, "endpoint": endpoint, "secretName": "keys", "caSecretName": "authority"});
    let mut spec = json!({"cluster": "demo", "to": {"s3": place}, "continuous": true});
    namespace.apply_as("GmuBackup", "always", spec.clone()).succeeds();
    let cluster = namespace.start(json!({}));
    await_state(&namespace, "Following");

    let (dataset, load) = (Dataset::write(&cluster, 5000), Load::start(&cluster));
    let lags = (0..30).map(|_| {
        load.await_progress();
        SystemTime::from(s3.until()).elapsed().unwrap_or_default()
    });
    figure(
        "a continuous backup under load",
        format!("the bucket was at most {:.1?} behind", lags.max().unwrap()),
    );
    // Transfers are in progress at that moment.
    let before = s3.await_present();
    load.finish("a continuous backup").assert_no_failure();
    let mut redis = Resp::connect(&cluster.route_to_resp().endpoint);
    assert_eq!(redis.ask(&format!("AUTH {}", cluster.secret("credentials", "admin"))), "OK");
    assert_eq!([redis.ask("FLUSHALL"), redis.ask("DBSIZE")], ["OK", "0"]);
    s3.await_present();

    let from = |time: &str| json!({"restoreFrom": {"s3": place, "time": time}});
    namespace.apply("restored", from("yesterday")).fails_with("date-time");
    namespace
        .apply("restored", json!({"replicas": 2, "restoreFrom": from("2020-01-01T00:00:00Z")["restoreFrom"]}))
        .succeeds();
    let restored = namespace.cluster("restored");
    assert!(
        restored.await_reason("Ready", "RestoreFailed").message.contains("can be restored to a time from 20")
    );
    restored.patch(from(&before.to_string())).succeeds();
    assert!(restored.await_ready().restored);
    dataset.assert_stored(&restored);
    let transfers = block_on(bank::audit(&restored.route().connect(), true)).expect("the total is intact");
    assert!(transfers.iter().all(|&count| count > 0));

    spec["suspend"] = json!(true);
    namespace.apply_as("GmuBackup", "always", spec).succeeds();
    let [listed] = &await_state(&namespace, "Suspended").backups[..] else { panic!("one base was expected") };
    assert!(listed.time.0 < before && listed.until.as_ref().unwrap().0 > before, "{listed:?}");
    assert!(listed.changes > 10_000 && listed.bytes > 100_000, "{listed:?}");
    let due = operator_metric(&namespace, "gmu_operator_backup_due_timestamp_seconds");
    assert_eq!(due, listed.until.as_ref().unwrap().0.as_second() + 300);
    assert_eq!(namespace.field("deployment/always-backup", "{.spec.replicas}").unwrap(), "0");
}
