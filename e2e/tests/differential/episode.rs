//! One run of random commands on an empty store, through all nodes.

use std::collections::VecDeque;

use crate::generator::{Generator, Step};
use crate::open;
use crate::request::Request;
use crate::resp::Frame;
use crate::templates::Theme;
use crate::twins::{Twins, Verdict};

const SMALL_ROUNDS: usize = 400;
const LARGE_ROUNDS: usize = 200;
/// All data is compared this often, so that a wrong write is found near its cause.
const ROUNDS_PER_AUDIT: usize = 50;
/// A difference is reported with this many of the commands before it.
const HISTORY: usize = 12;

#[derive(Default)]
pub struct Tally {
    pub replies: usize,
    pub errors: usize,
}

struct Episode {
    generator: Generator,
    /// One for each node. Every second one speaks RESP3.
    connections: Vec<Twins>,
    /// It is never inside a MULTI.
    auditor: Twins,
    history: VecDeque<String>,
    tally: Tally,
}

/// It ends at the first difference, since the two servers may hold different data after it.
pub fn run(nodes: &[String], seed: u64, theme: &'static Theme) -> Verdict<Tally> {
    let connect = |place: usize| Twins::connect(&nodes[place % nodes.len()], 2 + place as u8 % 2);
    let mut episode = Episode {
        generator: Generator::new(seed, theme),
        connections: (0..4).map(connect).collect(),
        auditor: connect(seed as usize % 4),
        history: VecDeque::new(),
        tally: Tally::default(),
    };
    episode.auditor.compare(&["FLUSHALL", "SCRIPT FLUSH", "FUNCTION FLUSH"].map(Request::of))?;
    episode.auditor.compare(&episode.generator.filling())?;
    for round in 1..=if theme.is_large { LARGE_ROUNDS } else { SMALL_ROUNDS } {
        let verdict = episode
            .play()
            .and_then(|()| if round % ROUNDS_PER_AUDIT == 0 { episode.audit() } else { Ok(()) });
        let history = || String::from_iter(episode.history.iter().map(|line| format!("\n    {line}")));
        verdict.map_err(|difference| {
            format!("round {round}: {difference}\n  The last commands were:{}", history())
        })?;
    }
    Ok(episode.tally)
}

impl Episode {
    fn play(&mut self) -> Verdict {
        let place = self.generator.random.usize(..self.connections.len());
        let pipeline = match self.generator.step() {
            Step::Open(words, way) => {
                let request = Request::new(words, way);
                self.remember(place, &request);
                return open::check(&mut self.connections[place], &request);
            }
            Step::Pipeline(pipeline) => pipeline,
        };
        pipeline.iter().for_each(|request| self.remember(place, request));
        for (request, reply) in pipeline.iter().zip(self.connections[place].compare(&pipeline)?) {
            self.tally.replies += 1;
            self.tally.errors += usize::from(matches!(reply, Frame::Line('-', _)));
            if request.name() == "XREADGROUP" {
                self.generator.notice_delivery(&reply);
            }
        }
        Ok(())
    }

    fn remember(&mut self, connection: usize, request: &Request) {
        self.history.push_back(format!("on connection {connection}: {request:?}"));
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
    }

    /// Compares every key's type, deadline and contents.
    fn audit(&mut self) -> Verdict {
        let keys = self.auditor.compare_one(Request::of("KEYS *"))?.items();
        let on_each = |line: &str| Vec::from_iter(keys.iter().map(|key| on_key(line, key)));
        self.auditor.compare(&on_each("PEXPIRETIME <key>"))?;
        let kinds = self.auditor.compare(&on_each("TYPE <key>"))?;
        let read_all = |(key, kind): (&Frame, &Frame)| {
            let line = match &*kind.to_string() {
                "string" => "GET <key>",
                "hash" => "HGETALL <key>",
                "list" => "LRANGE <key> 0 -1",
                "set" => "SMEMBERS <key>",
                "zset" => "ZRANGE <key> 0 -1 WITHSCORES",
                _ => "XINFO STREAM <key> FULL COUNT 0",
            };
            on_key(line, key)
        };
        self.auditor.compare(&Vec::from_iter(keys.iter().zip(&kinds).map(read_all))).map(drop)
    }
}

fn on_key(line: &str, key: &Frame) -> Request {
    Request::plain(line.split(' ').map(|word| word.replace("<key>", &key.to_string())).collect())
}
