//! Invalidations that go to another connection.

use super::{Caching, EVERYTHING};
use crate::rig::{Cluster, until};

#[test]
fn invalidations_go_to_a_connection_of_the_same_node_and_no_id_of_another_node_names_one() {
    let cluster = Cluster::start(&["--nodes", "2"]);
    let [mut owner, mut target] = [(); 2].map(|()| cluster.node(0).resp());
    let [mut writer, mut stranger] = [(); 2].map(|()| cluster.node(1).resp());
    for elsewhere in [&mut writer, &mut stranger] {
        let refusal = owner.ask(&format!("CLIENT TRACKING ON REDIRECT {}", elsewhere.ask("CLIENT ID")));
        assert!(refusal.contains("does not exist on this node"), "{refusal}");
    }
    let id = target.ask("CLIENT ID");
    target.ask("SUBSCRIBE __redis__:invalidate");
    assert_eq!(owner.ask(&format!("CLIENT TRACKING ON REDIRECT {id}")), "OK");
    until("the key is named", || {
        owner.ask("GET a");
        writer.ask("INCR a");
        let message = target.hear();
        assert!(message.starts_with("[message __redis__:invalidate "), "{message}");
        message.ends_with(" [a]]")
    });
}

#[test]
fn a_waiting_owner_passes_invalidations_on_and_learns_that_its_target_has_gone() {
    let cluster = Cluster::single();
    let (node, mut writer) = (cluster.node(0), cluster.node(0).resp());
    let mut target = Caching::on(&node, "OPTIN");
    let id = target.ask("CLIENT ID");
    let mut owner = Caching::on(&node, &format!("REDIRECT {id}"));
    owner.ask("GET a");
    owner.resp.tell("BLPOP queue 0");
    writer.ask("SET a 1");
    assert_eq!(target.next_stale(), "a");
    writer.ask("RPUSH queue job");
    assert_eq!(
        [owner.reply(), writer.ask("FLUSHDB"), target.next_stale()],
        ["[queue job]", "OK", EVERYTHING]
    );

    drop(target);
    until("the target has gone", || writer.ask(&format!("CLIENT LIST ID {id}")).is_empty());
    owner.ask("GET a");
    writer.ask("SET a 2");
    assert_eq!(owner.resp.hear(), format!("[tracking-redir-broken {id}]"));
    assert_eq!(
        owner.ask("CLIENT TRACKINGINFO"),
        format!("[flags [on broken_redirect] redirect {id} prefixes []]")
    );
    let line = owner.ask("CLIENT INFO");
    assert!(line.contains(" flags=tR ") && line.contains(&format!(" redir={id} ")), "{line}");
    assert!(owner.stale.is_empty());
}
