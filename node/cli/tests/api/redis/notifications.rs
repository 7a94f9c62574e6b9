//! Keyspace notifications.

use crate::rig::Cluster;

#[test]
fn a_subscriber_on_any_node_hears_each_event_once_and_in_order() {
    for protocol in ["gmu", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol, "--cache-nodes", "1"]);
        let [mut writer, mut by_key, mut by_event] = [0, 1, 3].map(|node| cluster.node(node).resp());
        by_key.ask("SUBSCRIBE __keyspace@0__:k");
        by_event.ask("PSUBSCRIBE __keyevent@0__:*");
        let commands = [
            "SET k v",
            "EXPIRE k 100",
            "PERSIST k",
            "DEL k",
            "HSET k f v",
            "DEL k",
            "SADD k m",
            "PEXPIRE k 300",
        ];
        commands.iter().for_each(|command| drop(writer.ask(command)));
        for event in ["set", "expire", "persist", "del", "hset", "del", "sadd", "expire", "expired"] {
            assert_eq!(by_key.hear(), format!("[message __keyspace@0__:k {event}]"));
            assert_eq!(by_event.hear(), format!("[pmessage __keyevent@0__:* __keyevent@0__:{event} k]"));
        }
    }
}

#[test]
fn the_setting_chooses_the_events_on_every_node() {
    let cluster = Cluster::start(&[]);
    let [mut writer, mut subscriber] = [0, 1].map(|node| cluster.node(node).resp());
    assert_eq!(writer.ask("CONFIG GET notify*"), "[notify-keyspace-events AKE]");
    assert!(writer.ask("CONFIG SET notify-keyspace-events Ey").contains("takes only the letters"));
    assert_eq!(writer.ask("CONFIG SET notify-keyspace-events Ex"), "OK");
    assert_eq!([writer.ask("FLUSHALL"), writer.ask("DBSIZE")], ["OK", "0"]);
    assert_eq!(subscriber.ask("CONFIG GET notify*"), "[notify-keyspace-events xE]");
    subscriber.ask("PSUBSCRIBE __key*");
    writer.ask("SET k v PX 300");
    assert_eq!(subscriber.hear(), "[pmessage __key* __keyevent@0__:expired k]");
}
