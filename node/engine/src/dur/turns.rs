//! The leader's reservations. They hold younger writers off the keys of a transaction that keeps losing.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use crate::key::Key;
use crate::message::Age;
use crate::time::Time;

/// Who has reserved what. Losing it costs only aborts.
#[derive(Default)]
pub struct Turns {
    by_age: BTreeMap<Age, (Time, Vec<Key>)>,
    by_key: HashMap<Key, BTreeSet<Age>>,
}

impl Turns {
    /// Adds keys to a transaction's reservation, and sets its end.
    pub fn reserve(&mut self, age: Age, keys: &[Key], until: Time) {
        let (end, reserved) = self.by_age.entry(age).or_insert((until, Vec::new()));
        *end = until;
        reserved.extend(
            keys.iter().filter(|&key| self.by_key.entry(key.clone()).or_default().insert(age)).cloned(),
        );
    }

    /// Whether no older transaction has reserved the key.
    pub fn is_turn_of(&self, age: Age, key: &Key) -> bool {
        self.by_key.get(key).and_then(BTreeSet::first).is_none_or(|&oldest| oldest >= age)
    }

    /// Ends a transaction's reservation.
    pub fn release(&mut self, age: Age) {
        for key in self.by_age.remove(&age).into_iter().flat_map(|(_, keys)| keys) {
            let ages = self.by_key.get_mut(&key).expect("both tables have each reservation");
            ages.remove(&age);
            if ages.is_empty() {
                self.by_key.remove(&key);
            }
        }
    }

    /// Ends those that have run out.
    pub fn expire(&mut self, now: Time) {
        let over = self.by_age.iter().filter(|(_, (end, _))| *end <= now).map(|(&age, _)| age);
        Vec::from_iter(over).into_iter().for_each(|age| self.release(age));
    }
}
