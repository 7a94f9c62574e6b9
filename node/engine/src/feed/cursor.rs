//! A point in the change feed, and its form as text.

use std::fmt;
use std::str::FromStr;

use crate::Error;
use crate::ids::{ClusterId, Epoch};

/// It stands after all the commits of earlier epochs, and after those of its own up to a stamp.
///
/// Those commits make a consistent snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    pub(crate) cluster: ClusterId,
    pub(crate) epoch: Epoch,
    pub(crate) stamp: u64,
}

impl Cursor {
    /// Whether it is of the same cluster as the other, and no earlier.
    pub fn has_reached(self, other: Self) -> bool {
        self.cluster == other.cluster && (self.epoch, self.stamp) >= (other.epoch, other.stamp)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}-{}", self.cluster.0, self.epoch.0, self.stamp)
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (cluster, rest) = text.split_once('-')?;
            let (epoch, stamp) = rest.split_once('-')?;
            Some(Self {
                cluster: ClusterId(u64::from_str_radix(cluster, 16).ok()?),
                epoch: Epoch(epoch.parse().ok().filter(|&epoch| epoch > 0)?),
                stamp: stamp.parse().ok().filter(|&stamp| stamp < u64::MAX)?,
            })
        };
        parse().ok_or(Error::BadCursor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cursor_s_own_text_is_read() {
        let cursor = Cursor { cluster: ClusterId(0xab), epoch: Epoch(7), stamp: 12 };
        assert_eq!(cursor.to_string().parse(), Ok(cursor));
        for text in ["", "ab-7", "ab-7-12-1", "xy-7-12", "ab-0-12", "ab-7-18446744073709551615"] {
            assert_eq!(text.parse::<Cursor>(), Err(Error::BadCursor), "{text}");
        }
    }
}
