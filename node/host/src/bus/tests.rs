use futures::FutureExt;
use gmu_proto::peer::Interest;

use super::*;

fn bus(limit_bytes: usize) -> Arc<Bus> {
    let bus = Arc::new(Bus::new(limit_bytes, Arc::default()));
    bus.set_linked(true);
    bus
}

fn topic(sort: Sort, name: &'static str) -> Topic {
    Topic { sort, name: name.into() }
}

fn subscriber(bus: &Arc<Bus>, channel: &'static str) -> Subscriber {
    let mut subscriber = Subscriber::new(bus.clone());
    subscriber.subscribe(&topic(Sort::Channel, channel));
    subscriber
}

fn note(content: Content) -> Note {
    Note { content: Some(content) }
}

fn is_woken(waiter: &Waiter) -> bool {
    waiter.woken().now_or_never().is_some()
}

/// Messages 1 and 3 come through the leaf's old hub. The new hub was slower, and still has 1 to 4 on their way.
#[test]
fn a_leaf_that_moves_gets_no_message_twice_or_out_of_order() {
    let bus = bus(1 << 20);
    let subscriber = subscriber(&bus, "a");
    for sequences in [&[1, 3][..], &[1, 2, 3, 4]] {
        let link = bus.open(Peer::Parent);
        for &sequence in sequences {
            let (channel, payload) = ("a".into(), format!("{sequence}").into());
            let message = Published { sort: Sort::Channel.into(), channel, payload, origin: 7, sequence };
            bus.receive(&link, note(Content::Published(message)));
        }
    }
    let heard = std::iter::from_fn(|| subscriber.first().inspect(|_| subscriber.advance()));
    assert_eq!(Vec::from_iter(heard.map(|delivery| delivery.message.payload.clone())), ["1", "3", "4"]);
}

#[test]
fn unread_messages_and_subscriptions_each_keep_to_the_nodes_bound() {
    let bus = bus(10_000);
    let [behind, further_behind] = ["a", "b"].map(|channel| subscriber(&bus, channel));
    for channel in ["b", "b", "b", "a", "a"] {
        assert!(!further_behind.is_dropped());
        bus.publish(topic(Sort::Channel, channel), vec![0; 2500].into());
    }
    assert!(further_behind.is_dropped() && !behind.is_dropped());
    assert_eq!(behind.unread(), 2);

    let names = vec![Bytes::from("c"); 38];
    assert!(bus.check_room(&names).is_err());
    drop((behind, further_behind));
    assert!(bus.check_room(&names).is_ok());
}

#[tokio::test]
async fn a_silent_peer_is_waited_for_once_and_its_link_ends_when_too_much_waits() {
    let (bus, channel) = (bus(1 << 20), topic(Sort::Channel, "a"));
    let link = bus.open(Peer::Hub("b".into()));
    bus.receive(
        &link,
        note(Content::Interest(Interest { sort: channel.sort.into(), name: "a".into(), count: 2 })),
    );
    let payload = Bytes::from(vec![0; 5 << 20]);
    assert!(bus.catch_up().now_or_never().is_some());
    assert_eq!(bus.publish(channel.clone(), payload.clone()), 2);
    assert!(bus.catch_up().now_or_never().is_none() && !bus.is_in_doubt());

    link.probe(Duration::ZERO).unwrap().await;
    assert!(bus.catch_up().now_or_never().is_some() && bus.confirm().now_or_never().is_some());
    assert!(bus.is_in_doubt() && !link.ended.is_cancelled());
    (0..13).for_each(|_| _ = bus.publish(channel.clone(), payload.clone()));
    assert!(link.ended.is_cancelled());
    bus.close(&link);
    assert_eq!(bus.reach(&channel), 0);
}

#[tokio::test]
async fn a_wake_passes_along_a_line_until_a_try_finds_nothing() {
    let (bus, key) = (bus(1 << 20), topic(Sort::List, "q"));
    let join = || Waiter::new(bus.clone(), vec![key.clone()], Some(Bytes::new()));
    let mut first = join();
    assert!(!first.is_known());
    first.make_known().await;
    let [second, mut third, fourth] = [(); 3].map(|()| join());
    assert!(second.is_known());

    bus.announce(None, &key);
    assert_eq!([&first, &second].map(is_woken), [true, false]);
    first.note_failure();
    assert_eq!([&second, &third].map(is_woken), [true, false]);
    drop((first, second));
    assert!(is_woken(&third));

    // A change during a try is not spent by that try.
    third.note_try();
    bus.announce(None, &key);
    third.note_nothing_found();
    assert!(is_woken(&third));
    third.note_try();
    third.note_nothing_found();
    drop(third);
    assert!(!is_woken(&fourth));
}

fn key(name: &str) -> Key {
    Key::new(name.as_bytes()).unwrap()
}

fn written(name: &str) -> Note {
    note(Content::Written(Written { keys: vec![key(name).encoded().to_vec().into()] }))
}

/// A script takes its snapshot, `k` changes, and only then does the script ask for `k`. It gets the old value.
#[tokio::test]
async fn a_key_that_changes_between_a_snapshot_and_its_read_is_stale_at_once() {
    let bus = bus(1 << 20);
    let (tracker, link) = (Tracker::start(bus.clone()).await, bus.open(Peer::Parent));
    let began = tracker.now();
    bus.receive(&link, written("k"));
    assert!(tracker.queue().is_empty());
    tracker.track([key("k")].into_iter(), began);
    assert_eq!(tracker.queue().take(usize::MAX), Some(Stale::Keys(vec![key("k")])));

    tracker.track([key("k")].into_iter(), tracker.now());
    assert!(tracker.queue().is_empty());
    (0..2).for_each(|_| bus.receive(&link, written("k")));
    assert_eq!(tracker.queue().take(usize::MAX), Some(Stale::Keys(vec![key("k")])));
}

#[tokio::test]
async fn a_commit_is_sent_only_where_keys_are_tracked_and_doubt_makes_everything_stale() {
    let bus = bus(1 << 20);
    let tracker = Tracker::start(bus.clone()).await;
    let [tracking, other] = ["a", "b"].map(|name| bus.open(Peer::Hub(name.into())));
    let interest = Interest { sort: Sort::AllKeys.into(), name: Bytes::new(), count: 1 };
    bus.receive(&tracking, note(Content::Interest(interest)));
    bus.announce_written(None, &[key("k")], None);
    assert!(tracking.next_frame().await.contains(&written("k")));
    assert!(!other.next_frame().await.contains(&written("k")));

    tracker.track([key("read")].into_iter(), tracker.now());
    bus.doubt();
    let told = Vec::from_iter(std::iter::from_fn(|| tracker.queue().take(usize::MAX)));
    assert_eq!(told, [Stale::Everything, Stale::Keys(vec![key("read")])]);
    assert!(bus.is_in_doubt());
}

#[test]
fn stale_keys_keep_to_the_nodes_bound_and_a_client_that_reads_loses_none() {
    let bus = bus(10_000);
    let [stuck, quick] = [(); 2].map(|()| bus.stale_queue());
    let long = || Stale::Keys(vec![key(&"k".repeat(4000))]);
    (0..3).for_each(|_| stuck.push(long()));
    quick.push(long());
    assert_eq!(quick.take(usize::MAX), Some(long()));
    stuck.push(long());
    assert_eq!([(); 2].map(|()| stuck.take(usize::MAX)), [Some(Stale::Everything), None]);
}
