//! The user `cached`, by which a URL chooses cached reads.

use crate::rig::guarded::{Guarded, token};
use crate::rig::resp::Resp;
use crate::rig::{Cluster, until};

fn reads_cached(client: &mut Resp) -> bool {
    client.ask("CLIENT INFO").contains(" flags=r ")
}

/// The rounds are far quicker than the staleness that the cluster allows.
fn a_pool_on_one_node_reads_its_own_writes(protocol: &str, source_of_hits: &str) {
    let cluster = Cluster::start(&["--protocol", protocol, "--cache-nodes", "1", "--max-staleness", "10s"]);
    let member = cluster.node(3);
    let [mut one, mut other] = [(); 2].map(|()| member.resp());
    assert_eq!([one.ask("AUTH cached any"), other.ask("AUTH cached ")], ["OK", "OK"]);
    let hits = || member.http.metric("gmu_reads_total", &format!("source=\"{source_of_hits}\""));
    until("a read hits", || other.ask("GET session") == "nil" && hits() > 0.0);
    for round in (0..30).map(|round| round.to_string()) {
        assert_eq!([one.ask(&format!("SET session {round}")), other.ask("GET session")], ["OK", &round]);
        assert_eq!([one.ask("DEL session"), other.ask("EXISTS session")], ["1", "0"]);
        // What one connection has seen of a stranger's write, the other sees too.
        cluster.node(0).resp().ask(&format!("SET seen {round}"));
        assert_eq!(["READWRITE", "GET seen", "READONLY"].map(|it| one.ask(it)), ["OK", &round, "OK"]);
        assert_eq!(other.ask("GET seen"), round);
    }
}

#[test]
fn a_pool_on_one_cache_member_reads_its_own_writes() {
    a_pool_on_one_node_reads_its_own_writes("gmu", "cache");
}

#[test]
fn a_pool_on_one_vnode_reads_its_own_writes() {
    a_pool_on_one_node_reads_its_own_writes("ram-dur", "local");
}

#[test]
fn the_user_changes_the_level_and_leaves_the_role_to_the_token() {
    let cluster = Guarded::start(&[]);
    let (mut client, token) = (cluster.resp(2), token("read-only"));
    assert!(client.ask("AUTH cached wrong").starts_with("WRONGPASS"));
    assert!(client.ask("GET a").starts_with("NOAUTH"));
    assert!(client.ask(&format!("HELLO 3 AUTH cached {token}")).contains("version 7.4.0"));
    assert!(reads_cached(&mut client) && client.ask("CLIENT INFO").contains(" user=cached "));
    assert!(client.ask("SET a 1").starts_with("NOPERM"));

    let (as_cached, as_default) = (format!("AUTH cached {token}"), format!("AUTH {token}"));
    for (command, is_cached) in [
        ("READWRITE", false),
        (&as_cached, false),
        ("READONLY", true),
        (&as_default, false),
        ("READONLY", true),
        (&as_default, true),
    ] {
        assert_eq!(
            (client.ask(command), reads_cached(&mut client)),
            ("OK".to_owned(), is_cached),
            "{command}"
        );
    }
}
