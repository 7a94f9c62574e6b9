//! The Redis protocol under the checker. A script does each update, on fresh and READONLY connections.
//!
//! An update also leaves what it read under a key of its own. So one whose outcome was unknown can be judged.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use gmu_sim::checker::{Observed, Written};

use crate::resp::{Frame, Resp};

const KEYS: usize = 8;
const PACE: Duration = Duration::from_millis(10);

/// Reads three keys, and writes the first two. A value is its writer and its rank.
const UPDATE: &str = "
    local read = {}
    for place = 1, 3 do read[place] = redis.call('GET', ARGV[place]) or 'none 0' end
    for place = 1, 2 do redis.call('SET', ARGV[place], ARGV[4] .. ' ' .. read[place]:match(' (%d+)') + 1) end
    redis.call('SET', 'update ' .. ARGV[4], table.concat(read, ','))
    return read";

pub struct Load {
    began: Instant,
    history: Mutex<Vec<Observed>>,
    in_doubt: Mutex<Vec<(usize, Vec<String>)>>,
    sessions: AtomicUsize,
    pub updates: AtomicUsize,
    pub errors: AtomicUsize,
    pub is_stopping: AtomicBool,
}

impl Load {
    pub fn new() -> Self {
        let (history, in_doubt, sessions, updates, errors, is_stopping) = Default::default();
        Self { began: Instant::now(), history, in_doubt, sessions, updates, errors, is_stopping }
    }

    /// Each connection is a session. With a staleness it is READONLY.
    pub fn work(&self, address: SocketAddr, staleness: Duration) {
        while !self.is_stopping.load(Relaxed) {
            let session = self.sessions.fetch_add(1, Relaxed);
            let mut client = Resp::try_connect(address).ok();
            client.take_if(|client| !staleness.is_zero() && client.try_call(&["READONLY"]).is_err());
            while let Some(connected) = &mut client
                && !self.is_stopping.load(Relaxed)
                && self.step(connected, session, staleness).is_ok()
            {
                std::thread::sleep(PACE);
            }
            std::thread::sleep(PACE);
        }
    }

    fn step(&self, client: &mut Resp, session: usize, staleness: Duration) -> std::io::Result<()> {
        let mut keys = fastrand::choose_multiple((0..KEYS).map(|key| format!("key {key}")), 3);
        fastrand::shuffle(&mut keys);
        let (index, way) = (self.open(session, staleness), fastrand::u8(..3));
        let (name, [a, b, c]) = (index.to_string(), [0, 1, 2].map(|place| keys[place].as_str()));
        let reply = match way {
            0 => client.try_call(&["EVAL", UPDATE, "0", a, b, c, &name]),
            1 => client.try_call(&["MGET", a, b, c]),
            _ => [&["MULTI"][..], &["GET", a], &["GET", b], &["GET", c], &["EXEC"]]
                .iter()
                .try_fold(Frame::List('*', Vec::new()), |_, words| client.try_call(words)),
        };
        if let Ok(Frame::List(_, values)) = &reply {
            self.record(index, &keys, values.iter().map(Frame::to_string), way == 0, true);
            self.updates.fetch_add((way == 0).into(), Relaxed);
            return Ok(());
        }
        self.errors.fetch_add(reply.is_ok().into(), Relaxed);
        // After TRYAGAIN it is taken at its word: if it did write, the checker finds a value with no writer.
        if way == 0 && !reply.as_ref().is_ok_and(|error| error.to_string().starts_with("TRYAGAIN ")) {
            assert!(
                reply.as_ref().map_or(true, |error| error.to_string().starts_with("UNKNOWN ")),
                "{reply:?}"
            );
            self.in_doubt.lock().unwrap().push((index, keys));
        }
        reply.map(drop)
    }

    fn open(&self, session: usize, staleness: Duration) -> usize {
        let (mut history, began) = (self.history.lock().unwrap(), self.began.elapsed().as_micros() as u64);
        history.push(Observed {
            session,
            began,
            ended: began,
            staleness: staleness.as_micros() as u64,
            ..Observed::default()
        });
        history.len() - 1
    }

    fn record(
        &self,
        index: usize,
        keys: &[String],
        values: impl Iterator<Item = String>,
        is_update: bool,
        is_answered: bool,
    ) {
        let observed = &mut self.history.lock().unwrap()[index];
        (observed.ended, observed.acknowledged) =
            (self.began.elapsed().as_micros() as u64, is_update && is_answered);
        for (place, (key, value)) in keys.iter().cloned().zip(values).enumerate() {
            let (writer, rank) = value.split_once(' ').unwrap_or(("none", "0"));
            observed.reads.push((key.clone(), writer.parse().ok()));
            if is_update && place < 2 {
                observed.writes.push(Written { key, rank: rank.parse::<u64>().unwrap() + 1, deleted: false });
            }
        }
    }

    /// Settles the updates in doubt, and ends the history with a read of every key.
    pub fn history(&self, mut client: Resp) -> Vec<Observed> {
        for (index, keys) in self.in_doubt.lock().unwrap().iter() {
            if let read @ Frame::Blob(..) = client.call(&["GET", &format!("update {index}")]) {
                self.record(*index, keys, read.to_string().split(',').map(str::to_owned), true, false);
            }
        }
        let (index, keys) = (
            self.open(usize::MAX, Duration::ZERO),
            Vec::from_iter((0..KEYS).map(|key| format!("key {key}"))),
        );
        let values = client.call(&[&["MGET".to_owned()], &keys[..]].concat()).items();
        self.record(index, &keys, values.iter().map(Frame::to_string), false, true);
        self.history.lock().unwrap().clone()
    }
}
