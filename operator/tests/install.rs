//! The chart and the plain install must keep up with the operator. These checks need no Helm;
//! `manifests/generate --check` compares the two in full.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

fn documents(path: &str) -> Vec<Value> {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap();
    text.split("\n---\n").map(|document| serde_saphyr::from_str(document).unwrap()).collect()
}

fn installed(kind: &str) -> Value {
    documents("manifests/operator.yaml").into_iter().find(|document| document["kind"] == kind).unwrap()
}

#[test]
fn the_chart_and_the_plain_install_have_the_operators_version() {
    let chart = documents("charts/gmu-operator/Chart.yaml").remove(0);
    assert_eq!(chart["appVersion"], env!("CARGO_PKG_VERSION"));
    let image = &installed("Deployment")["spec"]["template"]["spec"]["containers"][0]["image"];
    assert_eq!(image, concat!("gmu:", env!("CARGO_PKG_VERSION")));
}

#[test]
fn the_plain_install_grants_what_the_chart_grants() {
    let rules = documents("charts/gmu-operator/files/rules.yaml").remove(0);
    assert_eq!(installed("ClusterRole")["rules"], rules, "run manifests/generate");
}

#[test]
fn the_operator_accepts_the_installed_arguments() {
    let deployment = installed("Deployment");
    let command = deployment["spec"]["template"]["spec"]["containers"][0]["command"].as_array().unwrap();
    let arguments = command[1..].iter().map(|argument| argument.as_str().unwrap());
    let output =
        Command::new(env!("CARGO_BIN_EXE_gmu-operator")).args(arguments).arg("--version").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn o17_helm_manages_the_definition() {
    let chart = Path::new(env!("CARGO_MANIFEST_DIR")).join("../charts/gmu-operator");
    assert!(!chart.join("crds").exists(), "Helm never upgrades what is in a chart's crds folder");
}
