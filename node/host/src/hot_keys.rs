//! Finds the keys that this node's requests use most. Keys are users' data, so they never reach metrics or logs.
//!
//! Each kind of use has a small table of counts. When one is full, its lesser half goes. So a key that is used often
//! stays, and its count is never too high but for the error of sampling.

use std::collections::HashMap;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use gmu_engine::{Key, Use};
use gmu_intent::{HotKey, Top};
use parking_lot::Mutex;

/// The rates cover the present window and the one before.
const WINDOW: Duration = Duration::from_secs(10);
/// A window counts this many uses exactly, and from then on one in `SAMPLE`.
const EXACT_USES: u32 = 4096;
const SAMPLE: u32 = 64;
const TABLE_KEYS: usize = 512;
const LISTED_KEYS: usize = 20;

type Tables = [HashMap<Key, u64>; 3];

/// One node's counts.
pub struct HotKeys {
    uses_in_window: AtomicU32,
    windows: Mutex<Windows>,
}

struct Windows {
    /// When the previous one began, and the present one.
    began: [Instant; 2],
    tables: [Tables; 2],
}

impl Default for HotKeys {
    fn default() -> Self {
        let windows = Windows { began: [Instant::now(); 2], tables: Default::default() };
        Self { uses_in_window: AtomicU32::new(0), windows: Mutex::new(windows) }
    }
}

impl HotKeys {
    pub(crate) fn note(&self, kind: Use, keys: &[Key]) {
        for key in keys.iter().filter(|key| key.is_users()) {
            let weight = if self.uses_in_window.load(Relaxed) < EXACT_USES { 1 } else { SAMPLE };
            if weight == 1 || fastrand::u32(..SAMPLE) == 0 {
                let mut windows = self.windows.lock();
                self.turn(&mut windows);
                self.uses_in_window.fetch_add(1, Relaxed);
                count(&mut windows.tables[1][kind as usize], key, weight.into());
            }
        }
    }

    /// What the node of this name has seen.
    pub fn top(&self, node: &str) -> Top {
        let mut windows = self.windows.lock();
        self.turn(&mut windows);
        let seconds = windows.began[0].elapsed().as_secs_f64().max(1.0);
        let [read, written, contended] = [Use::Read, Use::Write, Use::Contention].map(|kind| {
            let counts = windows.tables.iter().flat_map(|tables| &tables[kind as usize]);
            hottest(counts.map(|(key, &count)| HotKey {
                database: key.database().unwrap_or_default().number(),
                key: key.as_bytes().escape_ascii().to_string(),
                per_second: count as f64 / seconds,
            }))
        });
        Top { nodes: vec![node.to_owned()], silent_nodes: Vec::new(), read, written, contended }
    }

    fn turn(&self, windows: &mut Windows) {
        let (now, age) = (Instant::now(), windows.began[1].elapsed());
        if age < WINDOW {
            return;
        }
        let [_, last] = std::mem::take(&mut windows.tables);
        if age < 2 * WINDOW {
            (windows.began, windows.tables[0]) = ([windows.began[1], now], last);
        } else {
            windows.began = [now; 2];
        }
        self.uses_in_window.store(0, Relaxed);
    }
}

fn count(table: &mut HashMap<Key, u64>, key: &Key, weight: u64) {
    if table.len() >= TABLE_KEYS {
        let median = *Vec::from_iter(table.values().copied()).select_nth_unstable(TABLE_KEYS / 2).1;
        table.retain(|_, count| *count > median);
    }
    *table.entry(key.clone()).or_default() += weight;
}

/// Adds up the rates of each key, and lists the highest.
pub fn hottest(rates: impl IntoIterator<Item = HotKey>) -> Vec<HotKey> {
    let mut sums = HashMap::<_, f64>::new();
    rates.into_iter().for_each(|it| *sums.entry((it.database, it.key)).or_default() += it.per_second);
    let mut list = Vec::from_iter(sums.into_iter().map(|((database, key), per_second)| HotKey {
        database,
        key,
        per_second,
    }));
    list.sort_by(|a, b| b.per_second.total_cmp(&a.per_second).then_with(|| a.key.cmp(&b.key)));
    list.truncate(LISTED_KEYS);
    list
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_with_one_use_in_fifty_stands_out_among_many_and_the_table_stays_small() {
        fastrand::seed(1);
        let hot_keys = HotKeys::default();
        for number in 0..500_000 {
            let name = if number % 50 == 0 { "hot\n".to_owned() } else { number.to_string() };
            hot_keys.note(Use::Write, &[Key::new(name.as_bytes()).unwrap(), Key::of_setting("hidden")]);
        }
        let top = hot_keys.top("a");
        assert!(top.read.is_empty() && top.written[0].per_second > 20.0 * top.written[1].per_second);
        assert_eq!(top.written[0].key, "hot\\n");
        assert!(hot_keys.windows.lock().tables[1][1].len() <= TABLE_KEYS);
    }
}
