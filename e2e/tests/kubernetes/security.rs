//! Tokens, certificates, and `kubectl gmu`.

use gmu_client::Access;
use serde_json::json;

use crate::harness::{
    Cluster, Load, Namespace, Processes, Route, Run, block_on, eventually, expect, settings,
};

fn logs(cluster: &Cluster) -> String {
    cluster.namespace.kubectl(&["logs", "--selector=app.kubernetes.io/name=gmu", "--tail=-1"]).succeeds()
}

/// Waits until the three nodes and the cache member have each said it so often.
fn await_news(cluster: &Cluster, news: &str, times: usize) {
    eventually(news, || {
        Some(logs(cluster).matches(news).count())
            .filter(|&count| count >= 4 * times)
            .map(drop)
            .ok_or("not all have said it".to_owned())
    });
}

#[test]
fn o18_certificates_then_the_authority_then_a_token_rotate_under_load_with_no_restart() {
    let namespace = Namespace::shared("rotation");
    let cluster = namespace
        .start(json!({"security": {"clientTls": true, "networkPolicy": {}}, "cacheTier": {"replicas": 1}}));
    let (processes, first) = (Processes::of(&cluster), cluster.secret("tls", "ca.crt"));
    let load = Load::through(cluster.route().trusting(&first));
    let get = |route: &Route| {
        block_on(route.connect().get("key")).map(drop).map_err(|error| error.code().to_owned())
    };
    assert_eq!(get(&cluster.route()).unwrap_err(), "tls_required");
    assert_eq!(
        namespace.field("networkpolicy/demo", "{.spec.ingress[*].ports[*].port}").unwrap(),
        "7400 7403 7403 7400 7401 7402"
    );

    namespace.kubectl(&["delete", "secret/demo-tls"]).succeeds();
    await_news(&cluster, "the certificate changed", 1);
    load.await_progress();
    cluster.patch(json!({"security": {"caRevision": 1}})).succeeds();
    await_news(&cluster, "the certificate changed", 2);
    let second = cluster.secret("tls", "ca.crt").replace(&first, "");
    for authority in [&first, &second] {
        assert_eq!(get(&cluster.route_to_caches().trusting(authority)), Ok(()));
    }

    let mut reader = cluster.route().trusting(&second);
    let withdrawn = cluster.secret("credentials", "read-only");
    namespace
        .kubectl(&["patch", "secret/demo-credentials", "--patch", r#"{"data": {"read-only": null}}"#])
        .succeeds();
    for (token, verdict) in [
        (cluster.secret("credentials", "read-only"), Ok(())),
        (withdrawn.clone(), Err("unauthenticated".to_owned())),
    ] {
        reader.access = Access::default().tls(&second[..]).token(token);
        eventually("the tokens to change", || expect(get(&reader) == verdict, &verdict));
    }
    load.finish("rotation of certificates, authority and a token").assert_no_failure();
    processes.assert_unchanged(&cluster);

    let visible =
        namespace.kubectl(&["get", "gmuclusters,pods,configmaps,events", "--output=yaml"]).succeeds()
            + &logs(&cluster);
    assert!([&withdrawn, &reader.token, "PRIVATE KEY"].iter().all(|secret| !visible.contains(secret)));

    // The old links were made under the first certificate, and this pod must make new ones.
    namespace.kubectl(&["delete", "pod/demo-1"]).succeeds();
    processes.await_restart(&cluster, &[1]);
    cluster.await_ready();
}

#[test]
fn a_certificate_of_the_users_is_checked_and_used() {
    let namespace = Namespace::shared("own-certificate");
    // Tokens of the user's too, with one role missing.
    let tokens = ["--from-literal=admin=first", "--from-literal=read-write=second"];
    namespace.kubectl(&["create", "secret", "generic", "demo-credentials"]).args(&tokens).succeeds();
    let own_tokens = namespace.field("secret/demo-credentials", "{.data}").unwrap();
    namespace.apply("demo", json!({"replicas": 2, "security": {"tlsSecretName": "own"}})).succeeds();
    let cluster = namespace.cluster("demo");
    let await_hold = |words| {
        eventually(words, || {
            expect(cluster.await_reason("Held", "BadCertificate").message.contains(words), "another message")
        })
    };
    let supply = |name: String| {
        let made = rcgen::generate_simple_self_signed([name]).unwrap();
        let files = json!({"tls.crt": made.cert.pem(), "ca.crt": made.cert.pem(), "tls.key": made.signing_key.serialize_pem()});
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/tls", "metadata": {"name": "own"}, "stringData": files});
        namespace.kubectl(&["apply", "--filename=-"]).input(secret).succeeds();
    };
    await_hold("does not exist");
    supply("other-peers.elsewhere.svc".to_owned());
    await_hold("must have the DNS name demo-peers.");
    supply(format!("demo-peers.{}.svc", namespace.name));
    // Otherwise they would wait out their back-off.
    namespace.kubectl(&["delete", "pods", "--all"]).succeeds();
    cluster.await_members(2);
    assert_eq!(
        namespace.field("secrets", "{.items[*].metadata.name}").unwrap(),
        "demo-credentials demo-user-admin demo-user-read-write own"
    );
    assert_eq!(namespace.field("secret/demo-credentials", "{.data}").unwrap(), own_tokens);
}

/// As under cert-manager, the certificate's Secret only ever has its own issuer in ca.crt.
#[test]
fn o26_a_certificate_of_the_users_moves_to_another_authority_with_no_restart() {
    let namespace = Namespace::shared("authorities");
    let write = |name: &str, files| {
        let secret =
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": files});
        namespace.kubectl(&["apply", "--filename=-"]).input(secret).succeeds();
    };
    let [old, new] = ["old", "new"].map(|issuer| {
        let mut params =
            rcgen::CertificateParams::new([format!("demo-peers.{}.svc", namespace.name)]).unwrap();
        params.distinguished_name.push(rcgen::DnType::CommonName, issuer);
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = params.self_signed(&key).unwrap().pem();
        json!({"tls.crt": certificate, "ca.crt": certificate, "tls.key": key.serialize_pem()})
    });
    let trust = |issuers: &[&serde_json::Value]| json!({"ca.crt": String::from_iter(issuers.iter().filter_map(|it| it["ca.crt"].as_str()))});
    write("own", old.clone());
    write("trusted", trust(&[&old]));
    let cluster = namespace.start(json!({"security": {"tlsSecretName": "own", "caSecretName": "trusted"}}));
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));

    let steps = [("trusted", trust(&[&old, &new])), ("own", new.clone()), ("trusted", trust(&[&new]))];
    for (step, (name, files)) in (1..).zip(steps) {
        write(name, files);
        // An edit asks for a pass now, which would otherwise come within half a minute.
        cluster.patch(json!({"replaceAfter": format!("{step}h")})).succeeds();
        eventually("every node to take up the change", || {
            let changes = logs(&cluster).matches("the certificate changed").count();
            expect(changes == 3 * step, changes)
        });
    }
    load.finish("a change of authority").assert_no_failure();
    processes.assert_unchanged(&cluster);
    namespace.kubectl(&["delete", "pod/demo-1"]).succeeds();
    processes.await_restart(&cluster, &[1]);
    cluster.await_ready();
}

#[test]
fn kubectl_gmu_finds_the_port_the_token_and_the_authority() {
    let (namespace, folder) = (Namespace::shared("plugin"), tempfile::tempdir().unwrap());
    std::os::unix::fs::symlink(settings::binary(), folder.path().join("kubectl-gmu")).unwrap();
    let path = format!("{}:{}", folder.path().display(), std::env::var("PATH").unwrap());
    let plugin = |arguments: &[&str]| {
        let run = Run::new("kubectl").args(&["gmu", "-n", &namespace.name]).args(arguments);
        run.args(&["--context", &settings::context()]).env("PATH", &path)
    };
    plugin(&["status"]).fails_with("no GmuCluster");
    namespace.start(json!({"security": {"clientTls": true}}));
    assert!(plugin(&["status"]).succeeds().contains("demo-2"));
    plugin(&["top"]).succeeds();
    plugin(&["put", "greeting"]).input("hello").succeeds();
    plugin(&["import", "-"]).input("id,city\n7,Lisboa\n").succeeds();
    assert_eq!(plugin(&["get", "greeting", "--cluster", "demo"]).succeeds(), "hello");
    assert_eq!(plugin(&["export"]).succeeds().lines().count(), 2);
    assert!(
        plugin(&["bench", "ycsb-c", "--duration=1s", "--warm-up=0s", "--json"])
            .succeeds()
            .contains("throughput")
    );
    plugin(&["get", "greeting", "--cluster", "other"]).fails_with("not found");
}
