//! Sends the same random commands to gmu and to redis-server, and compares the replies. `e2e/redis` runs it.

mod commands;
#[path = "../../../node/cli/tests/api/rig/resp.rs"]
mod resp;
mod scripts;

use self::commands::Generator;
use self::resp::{Frame, Resp, encode};

const ROUNDS: usize = 4000;
/// The two servers read their clocks at different moments. The deadlines in use lie much further apart.
const CLOCK_SLACK_MILLIS: i64 = 300_000;

/// One connection to a node of gmu, and its twin to Redis.
struct Twins {
    sides: [Resp; 2],
    /// The names of the commands since MULTI.
    queued: Vec<String>,
}

fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run this test through e2e/redis"))
}

#[test]
fn gmu_answers_as_redis_does() {
    let seeds = std::env::var("GMU_REDIS_SEEDS").unwrap_or("0..5".to_owned());
    let (first, end) = seeds.split_once("..").expect("GMU_REDIS_SEEDS is a range, such as 0..100");
    let (mut compared, mut refused) = (0, 0);
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let connect = |node| Twins {
            sides: [Resp::connect(node), Resp::connect(setting("REDIS_ADDRESS"))],
            queued: Vec::new(),
        };
        let mut connections = Vec::from_iter(setting("GMU_RESP").split(',').map(connect));
        let mut generator = Generator::new(seed);
        for (twins, line) in connections.iter_mut().zip(["FLUSHALL", "SCRIPT FLUSH", "HELLO 3"]) {
            twins.sides.iter_mut().for_each(|side| drop(side.ask(line)));
        }
        for round in 0..ROUNDS {
            let (node, pipeline) = (generator.random.usize(..connections.len()), generator.pipeline());
            let context = format!("GMU_REDIS_SEEDS={seed}..{} e2e/redis, round {round}", seed + 1);
            refused += connections[node].compare(&pipeline, &context);
            compared += pipeline.len();
        }
    }
    println!("{compared} replies matched; {refused} of them were errors");
    assert!(refused * 2 < compared, "the commands are mostly wrong, so they test too little");
}

impl Twins {
    /// Gives the number of errors.
    fn compare(&mut self, pipeline: &[Vec<Vec<u8>>], context: &str) -> usize {
        let bytes = Vec::from_iter(pipeline.iter().flat_map(|words| encode(words)));
        self.sides.iter_mut().for_each(|side| side.send(&bytes).unwrap());
        let is_error = |words: &&Vec<Vec<u8>>| {
            let [ours, theirs] = self.sides.each_mut().map(|side| side.read().unwrap());
            let name = String::from_utf8_lossy(&words[0]).to_uppercase();
            let is_same = match (&ours, &theirs) {
                (Frame::List(_, ours), Frame::List(_, theirs)) if name == "EXEC" => {
                    ours.len() == theirs.len()
                        && self.queued.iter().zip(ours).zip(theirs).all(|((name, a), b)| agree(name, a, b))
                }
                _ => agree(&name, &ours, &theirs),
            };
            let command = Vec::from_iter(words.iter().map(|word| word.escape_ascii().to_string()));
            assert!(
                is_same,
                "{context}\n{command:?} after {:?}\n  gmu: {ours:?}\nredis: {theirs:?}",
                self.queued
            );
            match &theirs {
                Frame::Line('+', status) if status == "QUEUED" => self.queued.push(name),
                Frame::Line('+', _) if name == "MULTI" => self.queued.clear(),
                _ => {}
            }
            matches!(theirs, Frame::Line('-', _))
        };
        pipeline.iter().filter(is_error).count()
    }
}

fn agree(command: &str, ours: &Frame, theirs: &Frame) -> bool {
    let sorted = |frame: &Frame| std::collections::BTreeSet::from_iter(frame.clone().items());
    match (command, ours, theirs) {
        ("TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME", Frame::Line(':', a), Frame::Line(':', b)) => {
            let (a, b, unit) = (
                a.parse::<i64>().unwrap(),
                b.parse::<i64>().unwrap(),
                if command.starts_with('P') { 1 } else { 1000 },
            );
            a == b || (a.min(b) > 0 && (a - b).abs() < CLOCK_SLACK_MILLIS / unit)
        }
        ("KEYS", Frame::List(_, a), Frame::List(_, b)) => {
            a.len() == b.len() && sorted(ours) == sorted(theirs)
        }
        ("SCAN", Frame::List(_, a), Frame::List(_, b)) => a[0] == b[0] && agree("KEYS", &a[1], &b[1]),
        _ => ours == theirs,
    }
}
