//! The one installation of the chart that all tests share. Only a test that runs alone may change it.

use std::sync::OnceLock;

use serde_json::json;

use super::command::helm;
use super::namespace::restricted;
use super::undo::Undo;
use super::{Run, eventually, expect, kubectl, settings};

pub const NAMESPACE: &str = "gmu-e2e-operator";
const RELEASE: &str = "gmu";
const DEPLOYMENT: &str = "deployment/gmu-operator";

pub fn chart() -> String {
    settings::source("charts/gmu-operator")
}

pub(super) fn install_once() {
    static INSTALLED: OnceLock<Result<String, String>> = OnceLock::new();
    let installed = INSTALLED.get_or_init(|| {
        kubectl(&["apply", "--filename=-"]).input(restricted(json!({"name": NAMESPACE}))).attempt()?;
        install_package()?;
        kubectl(&["wait", "--for=condition=Established", "crd/gmuclusters.gmu.io", "crd/gmubackups.gmu.io"])
            .attempt()
    });
    if let Err(error) = installed {
        panic!("the operator could not be installed: {error}");
    }
}

/// As users get it: an archive, away from the checkout.
fn install_package() -> Result<String, String> {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let (image, chart) =
        if settings::starts_with_release() { settings::release() } else { (settings::image(), chart()) };
    let said = helm(&["package", &chart, "--destination", &folder.path().to_string_lossy()]).attempt()?;
    let (_, archive) = said.trim().rsplit_once(": ").expect("Helm names the archive");
    installation(archive, &image).attempt()
}

fn installation(chart: &str, image: &str) -> Run {
    let (repository, tag) = image.rsplit_once(':').expect("the image has a tag");
    helm(&["upgrade", "--install", RELEASE, chart, "--namespace", NAMESPACE, "--wait", "--timeout=3m"])
        .args(&["--set-string", &format!("image.repository={repository},image.tag={tag}")])
}

fn reinstall() -> Undo {
    Undo::by(installation(&chart(), &settings::image()))
}

pub fn upgrade(chart: &str, image: &str) -> Undo {
    let undo = reinstall();
    installation(chart, image).succeeds();
    undo
}

/// Has the operator manage only these namespaces.
pub fn confine(namespaces: &[&str]) -> Undo {
    let undo = reinstall();
    let value = format!("watchNamespaces={}", json!(namespaces));
    installation(&chart(), &settings::image()).args(&["--set-json", &value]).succeeds();
    undo
}

pub fn metrics() -> String {
    kubectl(&[
        "get",
        "--raw",
        &format!("/api/v1/namespaces/{NAMESPACE}/pods/{}:8080/proxy/metrics", leader()),
    ])
    .succeeds()
}

pub fn uninstall() -> Undo {
    let undo = reinstall();
    helm(&["uninstall", RELEASE, "--namespace", NAMESPACE]).succeeds();
    await_gone();
    undo
}

pub fn stop() -> Undo {
    let undo = Undo::by(ask(&["scale", DEPLOYMENT, "--replicas=1"]));
    ask(&["scale", DEPLOYMENT, "--replicas=0"]).succeeds();
    await_gone();
    undo
}

fn await_gone() {
    eventually("the operator to stop", || {
        let pods = ask(&["get", "pods", "--output=name"]).attempt()?;
        expect(pods.is_empty(), pods)
    });
}

/// The name of the operator's pod, once it is the only one, is ready and leads.
pub fn leader() -> String {
    eventually("the operator to lead", || {
        let template =
            "--output=jsonpath={.items[*].metadata.name} {.items[*].status.containerStatuses[*].ready}";
        let pods = ask(&["get", "pods", template]).attempt()?;
        let holder =
            ask(&["get", "lease/gmu-operator", "--output=jsonpath={.spec.holderIdentity}"]).attempt()?;
        expect(pods == format!("{holder} true"), (&pods, &holder)).map(|()| holder)
    })
}

/// Runs kubectl in the operator's namespace.
pub fn ask(arguments: &[&str]) -> Run {
    kubectl(&["--namespace", NAMESPACE]).args(arguments)
}
