//! A settled cluster, and an operator that leaves it alone.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Namespace, Processes, expect, faults, operator, settings, throughout};

#[test]
fn o12_a_restarted_and_upgraded_operator_restarts_no_pod_and_then_writes_only_its_lease() {
    stay_idle_for(Duration::from_secs(20));
}

#[test]
#[ignore = "takes five minutes: run e2e/kubernetes --ignored"]
fn o12_five_idle_minutes_cause_no_write_but_the_lease() {
    stay_idle_for(Duration::from_secs(300));
}

fn stay_idle_for(period: Duration) {
    let namespace = Namespace::alone("idle");
    let cluster = namespace.start(json!({}));
    let processes = Processes::of(&cluster);

    drop(operator::stop());
    operator::leader();
    let _upgraded = operator::upgrade(&operator::chart(), &settings::next_image());
    operator::leader();
    // An edit that needs no restart proves that the new operator has been over the cluster.
    cluster.patch(json!({"cache": {"strategy": "Eager"}})).succeeds();
    cluster.await_setting("/cache/strategy", &json!("Eager"));
    assert_eq!(cluster.await_ready().image, Some(settings::image()));

    let mut log = WriteLog::from_now();
    throughout(period, "only the lease is written", || {
        let writes = log.new_writes_in(&namespace.name);
        expect(writes.is_empty(), writes)
    });
    assert!(log.lease_writes > 0, "the log shows no write at all");
    processes.assert_unchanged(&cluster);
}

struct WriteLog {
    file: BufReader<File>,
    /// The API server may be in the middle of a line.
    line: String,
    lease_writes: usize,
}

impl WriteLog {
    fn from_now() -> Self {
        let mut file = File::open(faults::api_write_log()).unwrap();
        file.seek(SeekFrom::End(0)).unwrap();
        Self { file: BufReader::new(file), line: String::new(), lease_writes: 0 }
    }

    /// Those in the namespaces of earlier tests, which are still being deleted, do not count.
    fn new_writes_in(&mut self, namespace: &str) -> Vec<String> {
        let mut writes = Vec::new();
        while self.file.read_line(&mut self.line).unwrap() > 0 && self.line.ends_with('\n') {
            let entry: Value = serde_json::from_str(&std::mem::take(&mut self.line)).unwrap();
            let object = &entry["objectRef"];
            let place = object["namespace"].as_str();
            if object["resource"] == "leases" && place == Some(operator::NAMESPACE) {
                self.lease_writes += 1;
            } else if place.is_none_or(|place| place == namespace || place == operator::NAMESPACE) {
                writes.push(format!("{} {}", entry["verb"], entry["requestURI"]));
            }
        }
        writes
    }
}
