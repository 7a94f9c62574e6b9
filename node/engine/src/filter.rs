//! Which writes a follower wants.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::edit::Edit;
use crate::key::Key;
use crate::range::Range;
use crate::sets::PartitionSet;

/// The keys that are followed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Filter {
    /// The users' keys that start with any of these, in every database. They are sorted, and none starts with another.
    Prefixes(Vec<Bytes>),
    /// All the users' keys, with values that have no bytes.
    Names,
    /// All that a backup holds: also scripts and the pages of collections.
    Everything,
}

impl Filter {
    /// The users' keys that start with any of these.
    pub fn prefixes(prefixes: impl IntoIterator<Item = Bytes>) -> Self {
        let mut prefixes = Vec::from_iter(prefixes);
        prefixes.sort();
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
        Self::Prefixes(prefixes)
    }

    /// Whether the key is followed.
    pub fn contains(&self, key: &Key) -> bool {
        match self {
            Self::Prefixes(_) => key.is_users() && self.includes(key.as_bytes()),
            Self::Names => key.is_users(),
            Self::Everything => !key.is_receipt(),
        }
    }

    /// The edit as a follower gets it, if its key is followed.
    pub(crate) fn pass(&self, edit: &Edit) -> Option<Edit> {
        let mut edit = self.contains(&edit.key).then(|| edit.clone())?;
        edit.value.iter_mut().filter(|_| *self == Self::Names).for_each(|value| value.bytes = Bytes::new());
        Some(edit)
    }

    /// Whether every user's key that starts with these bytes is followed.
    pub fn includes(&self, bytes: &[u8]) -> bool {
        let Self::Prefixes(prefixes) = self else { return true };
        let earlier = &prefixes[..prefixes.partition_point(|prefix| &prefix[..] <= bytes)];
        earlier.last().is_some_and(|prefix| bytes.starts_with(prefix))
    }

    pub(crate) fn partitions(&self) -> PartitionSet {
        let of = |prefix: &[u8]| Range::with_prefix(prefix).partitions;
        match self {
            Self::Prefixes(prefixes) => prefixes.iter().fold(PartitionSet::default(), |all, it| all | of(it)),
            Self::Names | Self::Everything => of(b""),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_inside_another_hides_no_key() {
        let filter = Filter::prefixes(["b", "abc", "a", "ab", "cd"].map(Bytes::from));
        let has = |key: &str| filter.contains(&Key::new(key.as_bytes()).unwrap());
        assert!(["a", "abd", "az", "b1", "cd"].into_iter().all(has));
        assert!(!["0", "c", "ce", "d"].into_iter().any(has));
        assert!(!filter.contains(&Key::of_page(0, b"a")));
    }
}
