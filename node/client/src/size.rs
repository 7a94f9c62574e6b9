//! Refuses what a node would refuse, before it is sent.
//!
//! A node cuts off a request that is far too large without reading it, which looks like a lost connection.

use gmu_engine::{
    Database,
    Error::{EmptyKey, KeyTooLarge, TransactionTooLarge, ValueTooLarge},
    Key,
    limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES},
};
use gmu_proto::{MAX_REQUEST_BYTES, MAX_REQUEST_ITEMS};

use crate::Error;

/// Room for the session and the id, which are added to a request afterwards.
const MARGIN_BYTES: usize = 64 << 10;

pub(crate) fn check_key(key: &[u8]) -> Result<(), Error> {
    match key.len() {
        0 => Err(Error::refused(EmptyKey)),
        1..=MAX_KEY_BYTES => Ok(()),
        bytes => Err(Error::refused(KeyTooLarge(bytes))),
    }
}

pub(crate) fn check_value(value: &[u8]) -> Result<(), Error> {
    match value.len() {
        0..=MAX_VALUE_BYTES => Ok(()),
        bytes => Err(Error::refused(ValueTooLarge(bytes))),
    }
}

pub(crate) fn check_request(request: &impl prost::Message, items: usize) -> Result<(), Error> {
    if items > MAX_REQUEST_ITEMS || request.encoded_len() > MAX_REQUEST_BYTES - MARGIN_BYTES {
        return Err(Error::refused(TransactionTooLarge));
    }
    Ok(())
}

pub(crate) fn checked_keys(
    database: Database,
    keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<Vec<Key>, Error> {
    let keys = keys.into_iter();
    let mut checked = Vec::with_capacity(keys.size_hint().0);
    for key in keys {
        checked.push(Key::in_database(database, key.as_ref()).map_err(Error::refused)?);
    }
    Ok(checked)
}
