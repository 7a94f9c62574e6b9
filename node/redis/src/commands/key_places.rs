//! Which arguments of a command are keys.

use bytes::Bytes;

use super::streams::ReadOptions;
use super::{Call, upper};
use crate::numbers::parse_integer;

#[derive(Clone, Copy)]
pub enum Keys {
    /// The first so many.
    Leading(usize),
    /// From the first on, in steps of this many.
    Every(usize),
    /// All but the operation at the start.
    AllButFirst,
    /// All but the timeout at the end.
    AllButLast,
    /// The one after a subcommand.
    Second,
    /// The argument at this place says how many follow it.
    Counted(usize),
    /// The first half of what follows `STREAMS`.
    Streams,
}

impl Keys {
    pub fn among(self, arguments: &[Bytes]) -> impl Iterator<Item = &Bytes> {
        let (words, step, count) = match self {
            Self::Leading(count) => (arguments, 1, count),
            Self::Every(step) => (arguments, step, usize::MAX),
            Self::AllButFirst => (&arguments[1..], 1, usize::MAX),
            Self::AllButLast => (arguments, 1, arguments.len() - 1),
            Self::Second => (&arguments[1..], 1, 1),
            Self::Counted(at) => {
                (&arguments[at + 1..], 1, parse_integer(&arguments[at]).unwrap_or(0).max(0) as usize)
            }
            Self::Streams => (ReadOptions::keys_in(arguments), 1, usize::MAX),
        };
        words.iter().step_by(step).take(count)
    }

    /// The first, the last and the step, as `COMMAND INFO` gives them. None if they depend on the arguments.
    pub fn fixed_places(self) -> Option<[i64; 3]> {
        match self {
            Self::Leading(0) => Some([0, 0, 0]),
            Self::Leading(count) => Some([1, count as i64, 1]),
            Self::Every(step) => Some([1, -1, step as i64]),
            Self::AllButFirst => Some([2, -1, 1]),
            Self::AllButLast => Some([1, -2, 1]),
            Self::Second => Some([2, 2, 1]),
            Self::Counted(_) | Self::Streams => None,
        }
    }
}

impl Call {
    /// All the keys that it names, also those that it only overwrites. None if their count is wrong.
    pub fn named_keys(&self) -> Option<Vec<&Bytes>> {
        let (arguments, keys) = (self.arguments(), self.command.keys);
        let mut named = Vec::from_iter(keys.among(arguments));
        if let Keys::Counted(at) = keys {
            parse_integer(&arguments[at]).filter(|&count| count > 0 && count as usize == named.len())?;
        }
        match self.name() {
            "rename" => named.push(&arguments[1]),
            "zunionstore" | "zinterstore" | "zdiffstore" => named.insert(0, &arguments[0]),
            "sort" => named.extend(target(&arguments[1..], b"STORE")),
            name @ ("georadius" | "georadiusbymember") => {
                let options = &arguments[if name == "georadius" { 5 } else { 4 }..];
                named.extend([target(options, b"STORE"), target(options, b"STOREDIST")].into_iter().flatten())
            }
            "xread" | "xreadgroup" if named.is_empty() => return None,
            _ if self.publishes().is_some() => named.clear(),
            _ => {}
        }
        Some(named)
    }
}

/// The key after the last use of an option, among those of SORT or GEORADIUS.
fn target<'a>(options: &'a [Bytes], wanted: &[u8]) -> Option<&'a Bytes> {
    let (mut words, mut target) = (options.iter(), None);
    while let Some(name) = words.next().map(|word| upper(word)) {
        if matches!(&name[..], b"BY" | b"GET" | b"STORE" | b"STOREDIST") {
            target = words.next().filter(|_| name == wanted).or(target);
        }
    }
    target
}
