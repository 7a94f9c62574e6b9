//! A Redis client that moves to a random node after each failure, and now and then without one.

use std::io::ErrorKind;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::workers::LOST_AFTER;
use crate::links::{Addresses, MOST_NODES};
use crate::resp::{Frame, Resp};

/// It stays with a node for this many requests on average.
const STAY: u32 = 500;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);

pub struct Roaming {
    addresses: Addresses,
    connection: Option<Resp>,
    /// The requests that may or may not have taken effect.
    pub unknown: u64,
}

impl Roaming {
    pub fn new(addresses: Addresses) -> Self {
        Self { addresses, connection: None, unknown: 0 }
    }

    /// Sends a request at most once. The only errors that it tolerates are `TRYAGAIN` and `UNKNOWN`.
    pub fn once(&mut self, words: &[impl AsRef<str>]) -> Option<Frame> {
        let words = Vec::from_iter(words.iter().map(AsRef::as_ref));
        let reply = self.exchange(&words);
        if reply.is_none() {
            sleep(PAUSE_AFTER_FAILURE);
        }
        reply
    }

    fn exchange(&mut self, words: &[&str]) -> Option<Frame> {
        let any_node = || Resp::try_connect(self.addresses.resp(fastrand::usize(..MOST_NODES))).ok();
        let mut connection = self.connection.take().or_else(any_node)?;
        match connection.try_call(words) {
            Ok(Frame::Line('-', error)) if error.starts_with("TRYAGAIN ") => {}
            Ok(Frame::Line('-', error)) if error.starts_with("UNKNOWN ") => self.unknown += 1,
            Ok(Frame::Line('-', error)) => panic!("{words:?} failed: {error}"),
            Ok(reply) => {
                self.connection = (fastrand::u32(..STAY) > 0).then_some(connection);
                return Some(reply);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("{words:?} hangs"),
            Err(_) => self.unknown += 1,
        }
        None
    }

    /// For a request that is safe to repeat.
    pub fn until_answered(&mut self, words: &[impl AsRef<str>]) -> Frame {
        let began = Instant::now();
        loop {
            if let Some(reply) = self.once(words) {
                return reply;
            }
            assert!(began.elapsed() < LOST_AFTER, "no node answers {}", words[0].as_ref());
        }
    }

    /// For a script that gives nil if its work was already done, which only an attempt of this call may have caused.
    pub fn apply(&mut self, script: &str, arguments: &[impl AsRef<str>]) {
        let arguments = Vec::from_iter(arguments.iter().map(AsRef::as_ref));
        let unknown_before = self.unknown;
        let reply = self.until_answered(&[&["EVAL", script, "0"], &arguments[..]].concat());
        assert!(
            reply.to_string() != "nil" || self.unknown > unknown_before,
            "it was already done: {script} {arguments:?}"
        );
    }
}

/// The value of a counter, which is zero while its key is absent.
pub fn number(reply: &Frame) -> u64 {
    match reply.to_string().as_str() {
        "nil" => 0,
        text => text.parse().unwrap_or_else(|_| panic!("{reply:?} is not a number")),
    }
}
