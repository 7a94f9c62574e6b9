//! The hidden keys of a collection that has pages.

use gmu_engine::{Key, Range, Value};

use crate::Write;

const RANDOM_BYTES: usize = 12;

/// Names the pages of one collection. Once no header has it, none ever has it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    /// That of the user's key when the first page was made. RENAME leaves the pages where they are.
    partition: u8,
    random: [u8; RANDOM_BYTES],
}

impl Id {
    pub(crate) fn new(key: &Key) -> Self {
        let mut random = [0; RANDOM_BYTES];
        getrandom::fill(&mut random).expect("the operating system gives random bytes");
        Self { partition: key.partition().0, random }
    }

    /// The id that an owner key stands for.
    pub fn of_owner_key(key: &Key) -> Option<Self> {
        Some(Self { partition: key.partition().0, random: key.as_bytes().try_into().ok()? })
    }

    /// The hidden key whose value is the user's key, in its stored form. It lets the sweeper find pages that have lost
    /// their header.
    pub fn owner_key(self) -> Key {
        Key::of_owner(self.partition, &self.random)
    }

    /// The keys of all its pages.
    pub fn pages(self) -> Range {
        Range::of_pages(self.partition, &self.random)
    }

    pub(crate) fn owned_by(self, key: &Key) -> Write {
        (self.owner_key(), Some(Value::from(key.encoded().to_vec())))
    }

    /// The name is short enough for a key that needs no allocation.
    pub(crate) fn page_key(self, tree: u8, page: u64) -> Key {
        let mut name = [0; RANDOM_BYTES + 8];
        name[..RANDOM_BYTES].copy_from_slice(&self.random);
        name[RANDOM_BYTES..].copy_from_slice(&(u64::from(tree) << 56 | page).to_be_bytes());
        Key::of_page(self.partition, &name)
    }

    /// Another id for each salt, and never the same for two ids.
    pub(crate) fn salted(mut self, salt: u64) -> Self {
        self.random.iter_mut().zip(salt.to_le_bytes()).for_each(|(byte, salt)| *byte ^= salt);
        self
    }

    /// The key of a page or an owner, under the salted id. None if it has no id.
    pub(crate) fn salted_key(key: &Key, salt: u64) -> Option<Key> {
        let (head, (random, rest)) = (&key.encoded()[..2], key.as_bytes().split_first_chunk()?);
        let id = Self { partition: key.partition().0, random: *random }.salted(salt);
        Key::decode(&[head, &id.random, rest].concat())
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        [&[self.partition][..], &self.random].concat()
    }

    pub(crate) fn decode(encoded: &[u8]) -> Option<Self> {
        let (&partition, random) = encoded.split_first()?;
        Some(Self { partition, random: random.try_into().ok()? })
    }
}
