//! What the pops of lists and of sorted sets share.

use bytes::Bytes;
use gmu_collections::{Collection, End};

use super::upper;
use super::waiting::timeout_in_seconds;
use crate::db::Db;
use crate::fault::{CommandResult, SYNTAX};
use crate::numbers::at_least;

/// What a type calls its first end and its last.
pub type EndNames = [&'static [u8]; 2];

/// The arguments of LMPOP and ZMPOP.
pub struct ManyPop<'a> {
    pub keys: &'a [Bytes],
    pub end: End,
    pub count: u64,
}

pub fn end_named(word: &[u8], [first, last]: EndNames) -> CommandResult<End> {
    match upper(word) {
        name if name == first => Ok(End::First),
        name if name == last => Ok(End::Last),
        _ => Err(SYNTAX),
    }
}

/// The count that may follow the key of a pop.
pub fn count_of(word: Option<&Bytes>) -> CommandResult<Option<u64>> {
    word.map(|word| at_least(0, word, "value is out of range, must be positive")).transpose()
}

impl<'a> ManyPop<'a> {
    /// The blocking forms have a timeout first.
    pub fn parse(arguments: &'a [Bytes], blocks: bool, names: EndNames) -> CommandResult<Self> {
        let (timeout, words) = arguments.split_at(blocks.into());
        let key_count = at_least(1, &words[0], "numkeys should be greater than 0")?;
        let Some((keys, [end, options @ ..])) = words[1..].split_at_checked(key_count as usize) else {
            return Err(SYNTAX);
        };
        let end = end_named(end, names)?;
        let count = match options {
            [] => 1,
            [option, count, more @ ..] if upper(option) == b"COUNT" => {
                Some(at_least(1, count, "count should be greater than 0")?)
                    .filter(|_| more.is_empty())
                    .ok_or(SYNTAX)?
            }
            _ => return Err(SYNTAX),
        };
        timeout.first().map(|word| timeout_in_seconds(word)).transpose()?;
        Ok(Self { keys, end, count })
    }
}

/// The first of these keys that has elements, with its collection.
pub async fn first_filled<C: Collection>(db: &mut Db, keys: &[Bytes]) -> CommandResult<Option<(Bytes, C)>> {
    for word in keys {
        if let Some(collection) = db.open_existing(word).await? {
            return Ok(Some((word.clone(), collection)));
        }
    }
    Ok(None)
}
