//! The setting `notify-keyspace-events`. It is a hidden key of the store, so it holds on every node.

use gmu_engine::{Conditional, Error, Freshness, Key, Operation, Session, read_once};
use gmu_host::Handle;

pub const SETTING: &str = "notify-keyspace-events";
/// The classes that `A` stands for, in the order in which Redis prints them.
const ALL: &str = "g$lshzxetd";
const OTHERS: &str = "nKEm";

/// The letters that are on, each of which names a class of events or a kind of channel.
pub struct Classes(String);

impl Classes {
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let letters = str::from_utf8(letters).ok()?.replace('A', ALL);
        let known = || ALL.chars().chain(OTHERS.chars());
        let is_valid = letters.chars().all(|letter| known().any(|known| known == letter));
        is_valid.then(|| Self(known().filter(|&known| letters.contains(known)).collect()))
    }

    /// Notifications cost nothing while nobody subscribes, so all are on until the setting is made.
    pub async fn load(handle: &Handle) -> Result<Self, Error> {
        let (keys, session) = ([Key::of_setting(SETTING)], &mut Session::default());
        let stored = read_once(handle.clone(), &keys, Freshness::Fresh, session).await?.pop().flatten();
        Ok(stored.and_then(|stored| Self::parse(&stored.value.bytes)).unwrap_or_default())
    }

    pub async fn store(&self, handle: &Handle) -> Result<(), Error> {
        let then = vec![Operation::Put(Key::of_setting(SETTING), self.letters().into())];
        let put = Conditional { then, ..Conditional::default() };
        put.run(handle, Freshness::Fresh, &mut Session::default(), None).await.map(drop)
    }

    pub fn has(&self, letter: char) -> bool {
        self.0.contains(letter)
    }

    pub fn letters(&self) -> String {
        self.0.replace(ALL, "A")
    }
}

impl Default for Classes {
    fn default() -> Self {
        Self(format!("{ALL}KE"))
    }
}
