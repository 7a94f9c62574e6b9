//! Random options of `CLIENT TRACKING`, reads and writes. The replies and the invalidated keys must be those of Redis.
//!
//! All connections go to a cluster of one node, which has no link whose opening would invalidate everything.

use std::collections::BTreeSet;

use crate::resp::{Frame, Resp, encode};
use crate::setting;

const STEPS: usize = 3000;
const KEYS: [&str; 4] = ["a", "ab", "b", "c"];
const OPTIONS: [&str; 9] = [
    "BCAST",
    "BCAST PREFIX a",
    "BCAST PREFIX b PREFIX c",
    "PREFIX ab",
    "OPTIN",
    "OPTOUT",
    "NOLOOP",
    "PREFIX",
    "x",
];
const ODD_COMMANDS: [&str; 9] = [
    "CLIENT TRACKING",
    "CLIENT TRACKING MAYBE",
    "CLIENT TRACKING ON REDIRECT x",
    "CLIENT TRACKING ON REDIRECT <id> REDIRECT <id>",
    "CLIENT TRACKING ON BCAST PREFIX a PREFIX ab",
    "CLIENT CACHING",
    "CLIENT CACHING MAYBE",
    "CLIENT GETREDIR x",
    "CLIENT TRACKINGINFO x",
];

/// The connections to one server.
struct Side {
    tracking: Resp,
    /// It is subscribed, in RESP2.
    target: Resp,
    target_id: String,
    writer: Resp,
}

/// What one step has shown. How invalidations are grouped, and where they stand among the replies, is left open.
#[derive(Debug, Default, PartialEq)]
struct Seen {
    replies: Vec<String>,
    pushed: BTreeSet<Frame>,
    redirected: BTreeSet<Frame>,
}

impl Side {
    fn connect(address: &str) -> Self {
        let [mut tracking, mut target, mut writer] = [(); 3].map(|()| Resp::connect(address));
        let target_id = target.ask("CLIENT ID");
        target.ask("SUBSCRIBE __redis__:invalidate");
        writer.ask("FLUSHALL");
        tracking.ask("HELLO 3");
        Self { tracking, target, target_id, writer }
    }

    /// The commands go as one pipeline, and then the other client writes.
    fn step(&mut self, commands: &[String], write: &str) -> Seen {
        let mut seen = Seen::default();
        let lines = commands.iter().map(|command| command.replace("<id>", &self.target_id));
        let pipeline = lines.flat_map(|line| encode(&Vec::from_iter(line.split_whitespace())));
        self.tracking.send(&Vec::from_iter(pipeline)).unwrap();
        for _ in commands {
            let reply = format!("{:?}", self.reply(&mut seen.pushed));
            seen.replies.push(reply.replace(&format!(":{},", self.target_id), ":<id>,"));
        }
        seen.replies.push(self.writer.ask(write));
        // Each server has passed on what is stale before it answers a second command.
        for _ in 0..2 {
            self.tracking.tell("CLIENT INFO");
            let line = self.reply(&mut seen.pushed).to_string();
            seen.replies.extend(line.split(' ').find(|field| field.starts_with("flags=")).map(String::from));
        }
        self.target.tell("PING");
        while let [_, _, keys] = &self.target.read().unwrap().items()[..] {
            note(keys, &mut seen.redirected);
        }
        seen
    }

    fn reply(&mut self, pushed: &mut BTreeSet<Frame>) -> Frame {
        loop {
            match self.tracking.read().unwrap() {
                Frame::List('>', parts) => note(&parts[1], pushed),
                reply => return reply,
            }
        }
    }
}

fn note(keys: &Frame, stale: &mut BTreeSet<Frame>) {
    stale.extend(keys.clone().items());
}

/// Under `NOLOOP` the client does not write, since gmu then goes on tracking the key and Redis does not.
fn commands(random: &mut fastrand::Rng, is_noloop: &mut bool) -> Vec<String> {
    let [key, other] = [(); 2].map(|()| random.choice(KEYS).unwrap());
    let line = match random.u8(..12) {
        0 => {
            let options =
                Vec::from_iter((0..random.u8(..3)).map(|_| random.choice(OPTIONS).unwrap())).join(" ");
            let redirect = random.choice(["", "", "REDIRECT <id>"]).unwrap();
            *is_noloop |= options.contains("NOLOOP");
            format!("CLIENT TRACKING ON {redirect} {options}")
        }
        // Redis still tells a client of the keys that it read before it last turned tracking off, so they change first.
        1 if random.bool() => {
            *is_noloop = false;
            format!("CLIENT TRACKING OFF; MSET {} 0", KEYS.join(" 0 "))
        }
        1 => random.choice(ODD_COMMANDS).unwrap().to_owned(),
        2 | 3 => format!("CLIENT CACHING {}; CLIENT TRACKINGINFO", random.choice(["YES", "NO"]).unwrap()),
        4 | 5 => format!("GET {key}; STRLEN {other}"),
        6 => format!("MULTI; EXISTS {key}; TTL {other}; EXEC"),
        7 => format!("EVAL_RO return(redis.call('GET',KEYS[1])) 1 {key}"),
        8 if !*is_noloop => format!("INCR {key}"),
        9 => "CLIENT TRACKINGINFO".to_owned(),
        _ => format!("MGET {key} {other}"),
    };
    line.split("; ").map(String::from).collect()
}

pub fn compare(node: &str) {
    let mut sides = [node, &setting("REDIS_ADDRESS")].map(Side::connect);
    let (mut random, mut is_noloop, mut counts) = (fastrand::Rng::with_seed(0), false, [0; 2]);
    for step in 0..STEPS {
        let commands = commands(&mut random, &mut is_noloop);
        let write =
            format!("{} {}", random.choice(["INCR", "DEL", "GET"]).unwrap(), random.choice(KEYS).unwrap());
        let [ours, theirs] = sides.each_mut().map(|side| side.step(&commands, &write));
        assert_eq!(ours, theirs, "step {step}: {commands:?}, and then {write}");
        counts = [counts[0] + theirs.pushed.len(), counts[1] + theirs.redirected.len()];
    }
    assert!(counts.iter().all(|&count| count > STEPS / 100), "only {counts:?} invalidations were compared");
}
