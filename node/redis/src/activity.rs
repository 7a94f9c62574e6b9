//! What this node's clients have done: counts for each command, the slow log, and the lines that `MONITOR` shows.

use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use gmu_engine::Host;
use gmu_host::Handle;
use gmu_host::bus::Topic;
use parking_lot::Mutex;
use prometheus::{Counter, IntCounter};

use super::commands::{self, Call};
use super::db::Client;
use super::slots::Slot;

/// The slow log keeps this much of a command, as in Redis.
const LOGGED_WORDS: usize = 32;
const LOGGED_WORD_BYTES: usize = 128;
/// A monitor sees this much of one.
const MONITORED_BYTES: usize = 64 << 10;

pub struct Activity {
    /// The calls and seconds of each command. Each gets its series at its first use.
    counters: HashMap<&'static str, OnceLock<(IntCounter, Counter)>>,
    /// Negative turns the slow log off.
    pub slow_after_micros: AtomicI64,
    pub most_slow_entries: AtomicUsize,
    pub slow_log: Mutex<SlowLog>,
}

#[derive(Default)]
pub struct SlowLog {
    /// The newest first.
    pub entries: VecDeque<SlowEntry>,
    next_id: u64,
}

pub struct SlowEntry {
    pub id: u64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub words: Vec<Bytes>,
    pub address: String,
    pub client_name: Bytes,
}

impl Default for Activity {
    fn default() -> Self {
        Self {
            counters: commands::names().map(|name| (name, OnceLock::new())).collect(),
            slow_after_micros: AtomicI64::new(10_000),
            most_slow_entries: AtomicUsize::new(128),
            slow_log: Mutex::default(),
        }
    }
}

impl Activity {
    /// For commands that were answered together, and so share their time. The slow log names the first.
    pub fn note(&self, handle: &Handle, (slot, client): (&Slot, &Client), calls: &[Call], took: Duration) {
        let (metrics, bus) = (&handle.services().metrics.clients, &handle.services().bus);
        slot.flow.count(calls.len() as u64);
        for alike in calls.chunk_by(|a, b| std::ptr::eq(a.command, b.command)) {
            let name = [alike[0].name()];
            let (count, seconds) = self.counters[name[0]].get_or_init(|| {
                (metrics.commands.with_label_values(&name), metrics.command_seconds.with_label_values(&name))
            });
            count.inc_by(alike.len() as u64);
            seconds.inc_by(took.as_secs_f64() * alike.len() as f64 / calls.len() as f64);
        }
        let is_slow = (0..=took.as_micros() as i64).contains(&self.slow_after_micros.load(Relaxed));
        if let Some(call) = calls.first().filter(|_| is_slow) {
            let log = &mut *self.slow_log.lock();
            log.entries.push_front(SlowEntry {
                id: log.next_id,
                unix_seconds: handle.unix_micros() / 1_000_000,
                took,
                words: shortened(shown_words(call)),
                address: slot.addresses.0.clone(),
                client_name: client.name.clone().unwrap_or_default(),
            });
            log.next_id += 1;
            log.entries.truncate(self.most_slow_entries.load(Relaxed));
        }
        for call in calls.iter().filter(|_| bus.is_monitored()) {
            bus.publish(Topic::MONITOR, monitor_line(handle.unix_micros(), slot, client, call).into());
        }
    }

    /// The calls and seconds of each command that has been used, by name.
    pub fn totals(&self) -> Vec<(&'static str, u64, f64)> {
        let used = self
            .counters
            .iter()
            .filter_map(|(&name, cell)| cell.get().map(|it| (name, it.0.get(), it.1.get())));
        let mut totals = Vec::from_iter(used);
        totals.sort_by_key(|&(name, ..)| name);
        totals
    }
}

/// Without any that may be a password.
fn shown_words(call: &Call) -> &[Bytes] {
    let sets_password =
        call.name() == "config" && call.words.iter().any(|it| it.eq_ignore_ascii_case(b"requirepass"));
    &call.words[..if sets_password || matches!(call.name(), "auth" | "hello") { 1 } else { call.words.len() }]
}

/// Copies, since a slice would keep a whole network buffer alive.
fn shortened(words: &[Bytes]) -> Vec<Bytes> {
    let kept = if words.len() > LOGGED_WORDS { LOGGED_WORDS - 1 } else { words.len() };
    let shorten = |word: &Bytes| match word.split_at(word.len().min(LOGGED_WORD_BYTES)) {
        (all, []) => Bytes::copy_from_slice(all),
        (start, rest) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat().into(),
    };
    let rest = (kept < words.len()).then(|| format!("... ({} more arguments)", words.len() - kept).into());
    words[..kept].iter().map(shorten).chain(rest).collect()
}

/// Every byte that could end the line or a word is escaped.
fn monitor_line(unix_micros: u64, slot: &Slot, client: &Client, call: &Call) -> String {
    let (seconds, micros) = (unix_micros / 1_000_000, unix_micros % 1_000_000);
    let mut line = format!("{seconds}.{micros:06} [{} {}]", client.database, slot.addresses.0);
    for word in shown_words(call) {
        let room = MONITORED_BYTES.saturating_sub(line.len());
        let escaped = word[..word.len().min(room)].escape_ascii().to_string();
        write!(line, " \"{}\"", escaped.replace("\\'", "'")).expect("a string has room");
        if word.len() >= room {
            return line + " ...";
        }
    }
    line
}
