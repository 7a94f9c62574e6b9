//! Commands about whole databases.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use gmu_engine::limits::{MAX_BULK_KEYS, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS};
use gmu_engine::{Database, Databases, Error, Freshness, Key, Range, Retry, Transaction, census};
use gmu_host::Handle;
use gmu_intent::ClusterVersion;

use super::upper;
use crate::Server;
use crate::db::{Client, Db, key_in};
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{integer, parse_integer};
use crate::reply::Reply;

/// A database of up to this many keys is counted in the command's own snapshot.
const COUNTED_EXACTLY: u64 = 1000;

/// Each may take three writes: its old place, its new place, and the owner of its pages.
const MOST_SWAPPED_KEYS: usize = MAX_BULK_KEYS / 3;
const TOO_MUCH_TO_SWAP: Fault = Fault::Limit(
    "ERR SWAPDB moves at most 50000 keys and 16 MiB, so nothing was written; let clients select the other database",
);

pub fn select(server: &Server, client: &mut Client, arguments: &[Bytes]) -> CommandResult {
    client.database = database_named(server, client, &arguments[0])?;
    Ok(Reply::OK)
}

/// One that the client may use.
pub fn database_named(server: &Server, client: &Client, index: &[u8]) -> CommandResult<Database> {
    let number = u8::try_from(integer(index)?).ok().and_then(|number| Database::try_from(number).ok());
    let database = number.ok_or(Fault::error_reply("ERR DB index is out of range"))?;
    client.grant(server)?.require_database(database)?;
    match server.handle.cluster_version().require(ClusterVersion::SECOND, "a database other than 0") {
        // A node that is not ready may not know the version yet.
        Err(_) if database != Database::FIRST && !server.handle.is_ready() => Err(Error::NotServing.into()),
        Err(awaited) if database != Database::FIRST => Err(Fault::err(awaited)),
        _ => Ok(database),
    }
}

pub fn keys_of(database: Database) -> Range {
    Range::with_prefix(b"").in_database(database)
}

pub async fn size(db: &mut Db, _: &[Bytes]) -> CommandResult {
    let (census, database) = (census(&db.server.handle, &mut db.client.session).await?, db.client.database);
    // The nodes know nothing of the transaction's own writes.
    if let Some(keys) =
        census.map(|all| all[database.index()].keys).filter(|&it| it > COUNTED_EXACTLY && !db.wrote)
    {
        return Ok(keys.into());
    }
    let mut count = 0usize;
    let visit = |_, _| {
        count += 1;
        Continue(())
    };
    db.tx.list(&keys_of(database), visit).await?;
    Ok(count.into())
}

/// A small flush is part of the transaction, and so needs no view store.
pub async fn flush(db: &mut Db, arguments: &[Bytes], is_all: bool) -> CommandResult {
    if arguments.len() > 1 || !arguments.iter().all(|mode| is_flush_mode(mode)) {
        return Err(SYNTAX);
    }
    let has_databases = db.server.handle.cluster_version() >= ClusterVersion::SECOND;
    let own = if is_all && has_databases {
        db.client.grant(&db.server)?.databases
    } else {
        Databases::only(db.client.database)
    };
    let census = census(&db.server.handle, &mut db.client.session).await?;
    let total = census.map_or(0, |all| own.iter().map(|database| all[database.index()].keys).sum());
    db.has_flushed = true;
    if db.may_sweep && total > MAX_TRANSACTION_KEYS as u64 {
        db.in_doubt = true;
        gmu_engine::flush(&db.server.handle, own, &mut db.client.session).await?;
        return Ok(Reply::OK);
    }
    for database in own.iter() {
        let most = if db.may_sweep && census.is_none() { MAX_TRANSACTION_KEYS } else { MAX_BULK_KEYS };
        match first_keys(&mut db.tx, &keys_of(database), most).await? {
            (keys, true) => {
                // A commit that changes one of them meanwhile then comes wholly before the flush, or wholly after it.
                db.tx.which_exist(&keys).await?;
                keys.into_iter().try_for_each(|key| db.delete(key))?;
            }
            _ if db.may_sweep => sweep(db, keys_of(database)).await?,
            _ => return Err(Error::TransactionTooLarge.into()),
        }
    }
    Ok(Reply::OK)
}

/// Moves every key within the transaction. The pages of a large collection stay where they are.
pub async fn swap(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    for (index, which) in arguments.iter().zip(["first", "second"]) {
        let number = parse_integer(index).and_then(|number| i32::try_from(number).ok());
        number.ok_or_else(|| Fault::err(format_args!("invalid {which} DB index")))?;
    }
    let named = |index| database_named(&db.server, &db.client, index);
    let pair = [named(&arguments[0])?, named(&arguments[1])?];
    match exchange(db, pair).await {
        Err(Fault::Engine(Error::TransactionTooLarge) | Fault::Limit(_)) => Err(TOO_MUCH_TO_SWAP),
        outcome => outcome.map(|()| Reply::OK),
    }
}

async fn exchange(db: &mut Db, [first, second]: [Database; 2]) -> CommandResult<()> {
    if first == second {
        return Ok(());
    }
    let mut keys = Vec::new();
    for database in [first, second] {
        let (more, true) = first_keys(&mut db.tx, &keys_of(database), MOST_SWAPPED_KEYS - keys.len()).await?
        else {
            return Err(TOO_MUCH_TO_SWAP);
        };
        keys.extend(more);
    }
    let values = db.tx.get_many(&keys).await?;
    let opposite =
        |key: &Key| key_in(if key.database() == Some(first) { second } else { first }, key.as_bytes());
    let places = keys.iter().map(opposite).collect::<Result<Vec<_>, _>>()?;
    // A key that is added in one of those places meanwhile then makes the swap begin again, and is not overwritten.
    db.tx.which_exist(&places).await?;
    keys.into_iter().try_for_each(|key| db.delete(key))?;
    for (place, stored) in places.into_iter().zip(values).filter_map(|(place, stored)| Some((place, stored?)))
    {
        db.write(gmu_collections::rename(stored.value, place))?;
    }
    Ok(())
}

pub fn is_flush_mode(word: &[u8]) -> bool {
    matches!(&upper(word)[..], b"SYNC" | b"ASYNC")
}

/// Deletes a range in transactions of its own, as many as it takes.
pub async fn sweep(db: &mut Db, mut range: Range) -> CommandResult<()> {
    db.in_doubt = true;
    let mut retry = Retry::new(&db.server.handle, Freshness::Fresh);
    loop {
        // Any other error would promise that nothing was deleted.
        let mut tx = retry.begin(&db.client.session).await.map_err(|_| Error::Unknown)?;
        let result = delete_first_keys(&mut tx, &range).await;
        db.client.session.merge(&tx.session());
        match result {
            Ok(None) => return Ok(()),
            Ok(Some(last)) => {
                (range, retry) = (range.after(last), Retry::new(&db.server.handle, Freshness::Fresh))
            }
            Err(error) => retry.after(error).await.map_err(|_| Error::Unknown)?,
        }
    }
}

/// Gives the last key that it deleted, if more follow.
async fn delete_first_keys(tx: &mut Transaction<Handle>, range: &Range) -> Result<Option<Key>, Error> {
    let (keys, are_all) = first_keys(tx, range, MAX_TRANSACTION_KEYS).await?;
    let last = keys.last().filter(|_| !are_all).cloned();
    keys.into_iter().try_for_each(|key| tx.delete(key))?;
    tx.commit(None).await.map(|_| last)
}

/// As many as one transaction can delete, and whether they are all.
pub async fn first_keys(
    tx: &mut Transaction<Handle>,
    range: &Range,
    most: usize,
) -> Result<(Vec<Key>, bool), Error> {
    let (mut keys, mut bytes, mut are_all) = (Vec::new(), 0, true);
    let visit = |key: Key, _| {
        bytes += key.as_bytes().len();
        are_all = keys.len() < most && bytes <= MAX_TRANSACTION_BYTES;
        keys.extend(are_all.then_some(key));
        if are_all { Continue(()) } else { Break(()) }
    };
    tx.list(range, visit).await?;
    Ok((keys, are_all))
}
