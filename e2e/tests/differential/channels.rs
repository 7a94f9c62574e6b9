//! Random subscriptions and messages. Each of gmu's nodes has a subscriber in each version of RESP, and a publisher.

use crate::resp::{Frame, Resp};
use crate::setting;

const STEPS: usize = 1000;
const CHANNELS: [&str; 5] = ["a", "ab", "b", "a*", "news.1"];
const PATTERNS: [&str; 5] = ["*", "a*", "?", "[a-c]b", r"a\*"];

/// A connection to gmu, and its twin to Redis.
fn twins(node: &str) -> [Resp; 2] {
    [Resp::connect(node), Resp::connect(setting("REDIS_ADDRESS"))]
}

fn sorted(mut frames: Vec<Frame>) -> Vec<Frame> {
    frames.sort();
    frames
}

pub fn compare() {
    let (nodes, mut random) = (setting("GMU_RESP"), fastrand::Rng::with_seed(0));
    let mut publishers = Vec::from_iter(nodes.split(',').map(twins));
    let mut subscribers = Vec::from_iter(nodes.split(',').chain(nodes.split(',')).map(twins));
    subscribers[..publishers.len()].iter_mut().flatten().for_each(|side| drop(side.ask("HELLO 3")));
    let mut messages = 0;
    for step in 0..STEPS {
        let [channel, other, pattern] = [CHANNELS, CHANNELS, PATTERNS].map(|it| random.choice(it).unwrap());
        let verb = random.choice(["SUBSCRIBE", "UNSUBSCRIBE"]).unwrap();
        let change = match random.u8(..3) {
            0 => format!("{verb} {channel} {other}"),
            1 => format!("S{verb} {channel} {other}"),
            _ => format!("P{verb} {pattern} {other}"),
        };
        let [ours, theirs] = random.choice(&mut subscribers).unwrap().each_mut().map(|side| {
            side.tell(&change);
            [side.read().unwrap(), side.read().unwrap()]
        });
        assert_eq!(ours, theirs, "step {step}: {change}");

        let command = match random.u8(..10) {
            0 => format!("PUBSUB CHANNELS {pattern}"),
            1 => "PUBSUB SHARDCHANNELS".to_owned(),
            2 => format!("PUBSUB NUMSUB {channel} {other}"),
            3 => format!("PUBSUB SHARDNUMSUB {channel}"),
            4 => "PUBSUB NUMPAT".to_owned(),
            5 | 6 => format!("SPUBLISH {channel} {step}"),
            _ => format!("PUBLISH {channel} {step}"),
        };
        let [ours, theirs] = random.choice(&mut publishers).unwrap().each_mut().map(|side| {
            let reply = side.call(&Vec::from_iter(command.split(' ')));
            if command.contains("CHANNELS") { sorted(reply.items()) } else { vec![reply] }
        });
        assert_eq!(ours, theirs, "step {step}: {command}");

        // Redis has sent all its messages before it answers a PING. One too many from gmu shows in the next read.
        for [ours, theirs] in &mut subscribers {
            theirs.tell("PING end");
            let is_message = |frame: &Frame| !frame.to_string().contains("end");
            let due = Vec::from_iter(std::iter::from_fn(|| Some(theirs.read().unwrap()).filter(is_message)));
            let heard = Vec::from_iter(due.iter().map(|_| ours.read().unwrap()));
            messages += due.len();
            assert_eq!(sorted(heard), sorted(due), "step {step}: {command}");
        }
    }
    assert!(messages > STEPS, "only {messages} messages were compared");
}
