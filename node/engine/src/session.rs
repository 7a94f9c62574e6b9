//! Sessions: what a client has seen, in a form that any node can honour.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::Error;
use crate::clock::VectorClock;
use crate::ids::{ClusterId, Epoch};

const TOKEN_FORMAT: u8 = 1;

/// Everything that a client has read or written. A transaction that starts from it never sees less.
///
/// All commits of earlier epochs are visible to everyone, so only the latest epoch needs a clock.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub(crate) cluster: ClusterId,
    pub(crate) epoch: Epoch,
    pub(crate) clock: VectorClock,
}

impl Session {
    /// Adds what another session has seen. A session of another cluster replaces this one.
    pub fn merge(&mut self, other: &Self) {
        if other.is_new() {
            return;
        }
        if other.cluster != self.cluster || other.epoch > self.epoch {
            self.clone_from(other);
        } else if other.epoch == self.epoch {
            self.clock.merge(&other.clock);
        }
    }

    /// The cluster that it has seen, unless it is new.
    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// The session as a token. A new session's token is empty.
    pub fn to_bytes(&self) -> Vec<u8> {
        if self.is_new() {
            return Vec::new();
        }
        let mut token = postcard::to_extend(self, vec![TOKEN_FORMAT]).expect("a session has no unsized part");
        token.extend(checksum(&token));
        token
    }

    /// Reads a token, and refuses one that was damaged on its way.
    pub fn from_bytes(token: &[u8]) -> Result<Self, Error> {
        if token.is_empty() {
            return Ok(Self::default());
        }
        let session: Option<Self> = match token.split_last_chunk() {
            Some((body @ [TOKEN_FORMAT, fields @ ..], &sum)) if sum == checksum(body) => {
                postcard::from_bytes(fields).ok()
            }
            _ => None,
        };
        session.filter(|session| session.clock.width() <= gmu_intent::MAX_MEMBERS).ok_or(Error::BadSession)
    }

    pub(crate) fn is_new(&self) -> bool {
        self.epoch == Epoch(0)
    }
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    (xxh3_64(bytes) as u32).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::NodeId;

    fn session(epoch: u64, node: u8, counter: u64) -> Session {
        let mut clock = VectorClock::default();
        clock.raise(NodeId(node), counter);
        Session { cluster: ClusterId(7), epoch: Epoch(epoch), clock }
    }

    #[test]
    fn the_later_epoch_wins_and_equal_epochs_merge() {
        let mut merged = session(2, 0, 5);
        merged.merge(&session(1, 1, 9));
        merged.merge(&Session::default());
        assert_eq!(merged, session(2, 0, 5));
        merged.merge(&session(2, 1, 3));
        assert_eq!((merged.clock[NodeId(0)], merged.clock[NodeId(1)]), (5, 3));
        merged.merge(&session(3, 2, 1));
        assert_eq!(merged, session(3, 2, 1));
    }

    #[test]
    fn any_damage_to_a_token_is_refused() {
        let token = session(2, 3, 500).to_bytes();
        assert_eq!(Session::from_bytes(&token), Ok(session(2, 3, 500)));
        for at in 0..token.len() {
            let mut flipped = token.clone();
            flipped[at] ^= 1;
            assert_eq!(Session::from_bytes(&flipped), Err(Error::BadSession));
            assert_eq!(Session::from_bytes(&token[..at.max(1)]), Err(Error::BadSession));
        }
    }
}
