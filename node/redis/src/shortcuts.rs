//! Short ways for the two most common commands. If anything is amiss, they leave it to the long way.

use std::sync::Arc;

use gmu_engine::{Error, Host, Key, Session, Value, read_once};
use tokio::time::{Instant, timeout_at};

use super::commands::{Call, string_reply};
use super::db::{Client, key, keys};
use super::fault::CommandResult;
use super::quota::MemoryQuota;
use super::reply::Reply;
use super::{Server, batches};

/// None if nothing has been done.
pub async fn answer(
    calls: &[Call],
    server: &Arc<Server>,
    client: &mut Client,
    quota: &mut MemoryQuota,
    deadline: Instant,
) -> Option<CommandResult<Vec<Reply>>> {
    if calls.iter().all(|call| call.name() == "set" && call.arguments().len() == 2) {
        let mut writes = Vec::with_capacity(calls.len());
        for arguments in calls.iter().map(Call::arguments) {
            writes.push((key(&arguments[0]).ok()?, arguments[1].clone().into()));
        }
        match timeout_at(deadline, set_all(writes, server, &client.session)).await {
            Ok(Ok(session)) => client.session.merge(&session),
            Ok(Err(error)) if error != Error::Unknown => return None,
            _ => return Some(Err(Error::Unknown.into())),
        }
        Some(Ok(vec![Reply::OK; calls.len()]))
    } else if client.watched.bytes() == 0 && calls.iter().all(|call| call.name() == "get") {
        let replies = timeout_at(deadline, get_all(calls, server, client)).await.ok()??;
        quota.make_for_reply(replies.iter().map(Reply::size).sum()).ok().map(|()| Ok(replies))
    } else {
        None
    }
}

async fn set_all(
    writes: Vec<(Key, Value)>,
    server: &Arc<Server>,
    session: &Session,
) -> Result<Session, Error> {
    if let [(key, value)] = &writes[..]
        && let Some(committed) = batches::join(server, key, value, session)
    {
        committed.await.unwrap_or(Err(Error::Unknown))
    } else {
        // Boxed, so that the other short ways do not copy its state.
        Box::pin(batches::commit(&server.handle, writes, session)).await
    }
}

async fn get_all(calls: &[Call], server: &Server, client: &mut Client) -> Option<Vec<Reply>> {
    let keys = keys(calls.iter().flat_map(Call::arguments)).ok()?;
    let found = read_once(server.handle.clone(), &keys, client.freshness, &mut client.session).await.ok()?;
    // A snapshot may keep a value past its deadline, which Redis never shows.
    let is_overdue =
        |value: &Value| value.deadline.is_some() && value.is_overdue(server.handle.unix_micros());
    let reply = |value: Option<Value>| match value {
        Some(value) if is_overdue(&value) => None,
        value => string_reply(value).ok(),
    };
    found.into_iter().map(|stored| reply(stored.map(|stored| stored.value))).collect()
}
