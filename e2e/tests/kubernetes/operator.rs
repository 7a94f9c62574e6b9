//! The operator stopped, upgraded and removed.

use std::fs;
use std::io::Read;
use std::net::TcpListener;

use serde_json::json;
use tempfile::TempDir;
use tokio::process::Command;

use crate::harness::{
    Dataset, Load, Namespace, Processes, Run, block_on, eventually, expect, kubectl, operator, settings,
};

#[test]
fn o07_all_pods_return_with_new_addresses_while_the_operator_is_stopped() {
    let namespace = Namespace::alone("addresses");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 2000);
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));

    let _stopped = operator::stop();
    namespace.kubectl(&["delete", "pods", "--all"]).succeeds();
    processes.await_restart(&cluster, &[0, 1, 2]);
    cluster.await_members(3);

    load.finish("all pods deleted, operator stopped");
    dataset.assert_stored(&cluster);
}

#[test]
fn o14_o17_an_upgraded_crd_admits_a_resource_that_does_not_parse_and_it_stalls_no_other() {
    let namespace = Namespace::alone("unreadable");
    let unreadable = json!({"protocol": "Unheard"});
    namespace.apply("newer", unreadable.clone()).fails_with("supported values");

    let chart = chart_with_another_protocol();
    let _upgraded = operator::upgrade(&chart.path().to_string_lossy(), &settings::image());
    eventually("the new schema", || namespace.apply("newer", unreadable.clone()).attempt());
    namespace.cluster("newer").await_reason("Held", "InvalidSpec");

    // A new operator meets the resource in its first list, where the old one met it in a watch.
    drop(operator::stop());
    let cluster = namespace.start(json!({"replicas": 1}));
    Dataset::write(&cluster, 100).assert_stored(&cluster);
}

fn chart_with_another_protocol() -> TempDir {
    let chart = TempDir::new().unwrap();
    let source = format!("{}/.", operator::chart());
    Run::new("cp").args(&["-RL", &source, &chart.path().to_string_lossy()]).succeeds();
    let path = chart.path().join("files/gmuclusters.yaml");
    let definition = fs::read_to_string(&path).unwrap();
    let line = definition.lines().find(|line| line.trim() == "- GMU").expect("the list of protocols");
    let both = format!("{line}\n{}", line.replace("GMU", "Unheard"));
    fs::write(path, definition.replacen(line, &both, 1)).unwrap();
    chart
}

#[test]
fn o17_uninstalling_leaves_the_crd_the_resources_and_the_volumes() {
    let namespace = Namespace::alone("uninstall");
    let cluster = namespace.start(json!({}));
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));

    let uninstalled = operator::uninstall();
    for object in ["crd/gmuclusters.gmu.io", &cluster.object(), "pvc/data-demo-0"] {
        assert_eq!(namespace.field(object, "{.metadata.deletionTimestamp}"), Ok(String::new()));
    }
    load.await_progress();

    drop(uninstalled);
    cluster.patch(json!({"cache": {"strategy": "Eager"}})).succeeds();
    cluster.await_setting("/cache/strategy", &json!("Eager"));
    load.finish("uninstalled and installed again").assert_no_failure();
    processes.assert_unchanged(&cluster);
}

/// A second operator runs here, where it can reach the receiver. The pause keeps the two apart.
#[test]
fn a_pass_is_traced() {
    let (namespace, receiver) = (Namespace::shared("traces"), TcpListener::bind("127.0.0.1:0").unwrap());
    namespace.apply("demo", json!({"paused": true})).succeeds();
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, kubectl(&["config", "view", "--minify", "--flatten"]).succeeds()).unwrap();
    let mut operator = Command::new(format!("{}-operator", settings::binary()));
    operator.args(["--namespace", &namespace.name, "--listen=127.0.0.1:0"]).env("KUBECONFIG", config.path());
    operator.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", receiver.local_addr().unwrap()));
    let _running = block_on(async { operator.kill_on_drop(true).spawn().unwrap() });

    receiver.set_nonblocking(true).unwrap();
    let (mut socket, _) = eventually("an export", || receiver.accept().map_err(|error| error.to_string()));
    socket.set_nonblocking(true).unwrap();
    let mut request = Vec::new();
    eventually("the spans of a pass", || {
        let _would_block = socket.read_to_end(&mut request);
        let text = String::from_utf8_lossy(&request);
        expect(
            ["POST /v1/traces", "reconcile GmuCluster", "observe", &namespace.name]
                .iter()
                .all(|part| text.contains(part)),
            &text,
        )
    });
}

#[test]
fn an_operator_with_a_list_of_namespaces_manages_those_and_has_no_rights_elsewhere() {
    let first = Namespace::alone("listed");
    let (second, other) = (first.beside("listed"), first.beside("unlisted"));
    let _confined = operator::confine(&[&first.name, &second.name]);
    // Until the old pod has gone, its watches could still see the third namespace.
    eventually("one operator to be left", || {
        let pods = operator::ask(&["get", "pods", "--output=name"]).attempt()?;
        expect(pods.lines().count() == 1, pods)
    });
    for namespace in [&other, &first, &second] {
        namespace.apply("demo", json!({"replicas": 1})).succeeds();
    }
    first.cluster("demo").await_ready();
    second.cluster("demo").await_ready();
    assert_eq!(other.field("gmucluster/demo", "{.status}").unwrap(), "");
    let account = format!("--as=system:serviceaccount:{}:gmu-operator", operator::NAMESPACE);
    other.kubectl(&["get", "secrets", &account]).fails_with("forbidden");
}
