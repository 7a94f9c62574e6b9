//! Trees whose items have no order of their own: the members of sets, and the fields of hashes.
//!
//! An item's key is a hash of its name and then the name. Separators are thus short however long the names are, and a
//! hash serves as the cursor of a scan, which needs no state and misses nothing.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::tree::{Pair, Tree};
use crate::{Error, Source};

const HASH_BYTES: usize = size_of::<u32>();

/// Stored data depends on this function: it must never change.
pub fn key_of(name: &[u8]) -> Vec<u8> {
    [&(xxh3_64(name) as u32).to_be_bytes(), name].concat()
}

pub fn keys_of<'a>(names: impl IntoIterator<Item = &'a Bytes>) -> Vec<Vec<u8>> {
    names.into_iter().map(|name| key_of(name)).collect()
}

pub fn name_in(key: &Bytes) -> Bytes {
    key.slice(HASH_BYTES.min(key.len())..)
}

fn hash_in(key: &[u8]) -> u32 {
    key.first_chunk().map_or(0, |&hash| u32::from_be_bytes(hash))
}

/// At least `count` items from a cursor on, if there are so many, and the next cursor. That is zero at the end.
pub async fn scan(
    tree: &Tree,
    source: &mut impl Source,
    cursor: u64,
    count: u64,
) -> Result<(u64, Vec<Pair>), Error> {
    let Ok(cursor) = u32::try_from(cursor) else { return Ok((0, Vec::new())) };
    let start = tree.rank(source, &cursor.to_be_bytes()).await?;
    let mut pairs = tree.slice(source, start..start.saturating_add(count.max(1))).await?;
    let Some(last) = pairs.last().map(|(key, _)| hash_in(key)) else { return Ok((0, pairs)) };
    // A cursor cannot point between items with the same hash.
    let end = tree.ranks_of(source, &last.to_be_bytes()).await?.end;
    pairs.extend(tree.slice(source, start + pairs.len() as u64..end).await?);
    Ok((if end < tree.len() { u64::from(last) + 1 } else { 0 }, pairs))
}
