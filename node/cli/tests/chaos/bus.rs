//! Subscribers and waiters on a node that is cut off for a while.

use gmu_intent::{Durability, Protocol, Rules};
use tokio::task::block_in_place;

use crate::cluster::{Cluster, until};
use crate::resp::Resp;

/// The push commits when the others have closed their links to the waiter's node, so nobody ever announces it. Under
/// RAM-DUR no epoch changes either, and only the new links can make the waiter try again.
#[tokio::test(flavor = "multi_thread")]
async fn a_waiter_finds_what_was_pushed_while_its_node_was_cut_off() {
    for protocol in [Rules::default(), Rules::of(Protocol::RamDur)] {
        let cluster = Cluster::start_under(protocol, Durability::Sync).await;
        let [mut waiter, mut subscriber, mut observer, mut pusher] =
            [2, 2, 2, 1].map(|node| Resp::connect(cluster.links.addresses.resp(node)));
        let ask = |client: &mut Resp, command: &str| block_in_place(|| client.ask(command));
        assert_eq!(ask(&mut subscriber, "SUBSCRIBE a"), "[subscribe a 1]");
        waiter.tell("BLPOP q 0");
        until("it sleeps", async || ask(&mut observer, "INFO clients").contains("blocked_clients:1")).await;

        cluster.links.cut(&[2], &[0, 1]);
        cluster.links.cut(&[0, 1], &[2]);
        until("the link has ended", async || ask(&mut pusher, "PUBSUB NUMSUB a") == "[a 0]").await;
        assert_eq!(ask(&mut pusher, "PUBLISH a lost"), "0");
        until("the push commits", async || {
            let reply = ask(&mut pusher, "RPUSH q job");
            reply == "1" || reply.starts_with("UNKNOWN")
        })
        .await;

        cluster.links.mend();
        assert_eq!(block_in_place(|| waiter.hear()), "[q job]");
        until("the link is back", async || ask(&mut pusher, "PUBSUB NUMSUB a") == "[a 1]").await;
        assert_eq!(ask(&mut pusher, "PUBLISH a heard"), "1");
        assert_eq!(block_in_place(|| subscriber.hear()), "[message a heard]");
    }
}
