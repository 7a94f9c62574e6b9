//! Commands over very many keys, and very long pipelines.

use std::thread;

use crate::rig::Cluster;
use crate::rig::resp::{Resp, encode};

const KEYS: usize = 100_000;

#[test]
fn a_hundred_thousand_keys_fit_one_command_or_script() {
    let cluster = Cluster::single();
    let (mut client, keys) = (cluster.node(0).resp(), Vec::from_iter((0..KEYS).map(|it| format!("k{it}"))));
    let with_keys =
        |head: &[&str]| Vec::from_iter(head.iter().map(|it| it.to_string()).chain(keys.iter().cloned()));
    super::fill(&mut client, "k", KEYS);

    let values = client.call(&with_keys(&["MGET"])).items();
    assert_eq!(values.iter().filter(|value| value.to_string() == "v").count(), KEYS);
    let script = "local found = 0
        for first = 1, #KEYS, 5000 do found = found + #redis.call('MGET', unpack(KEYS, first, first + 4999)) end
        return found";
    assert_eq!(client.call(&with_keys(&["EVAL", script, "100000"])).to_string(), "100000");
    assert!(client.ask("SWAPDB 0 1").starts_with("ERR SWAPDB moves at most 50000 keys"));
    assert_eq!(client.call(&with_keys(&["DEL"])).to_string(), "100000");
    assert_eq!(client.ask("DBSIZE"), "0");
}

/// Such a pipeline shares transactions by the thousand commands. An error among them must still cost only its command.
#[test]
fn a_bulk_load_answers_every_command_in_order() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    let exchange = |number: usize| match number % 2500 {
        700 => (encode(&["INCR", "text"]), "ERR value is not an integer or out of range".to_owned()),
        1900 => (encode(&["ECHO", "here"]), "here".to_owned()),
        _ if number.is_multiple_of(2) => (encode(&["SET", "text", &format!("at {number}")]), "OK".to_owned()),
        _ => (encode(&["INCR", "count"]), (number / 2 + 1).to_string()),
    };
    let (commands, replies): (Vec<_>, Vec<_>) = (0..10_000).map(exchange).unzip();
    let mut sender = Resp(std::io::BufReader::new(client.0.get_ref().try_clone().unwrap()));
    thread::scope(|scope| {
        scope.spawn(move || sender.send(&commands.concat()).unwrap());
        replies.iter().for_each(|reply| assert_eq!(client.hear(), *reply));
    });
    assert_eq!(client.ask("MGET text count"), "[at 9998 5000]");
}
