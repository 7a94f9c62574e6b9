//! Shortcuts for pipelines of the most common commands. In any unusual case they leave the block to a transaction.

use gmu_engine::{Error, Freshness, Host, Key, Retry, Session, Value, read_once};
use tokio::time::{Instant, timeout_at};

use super::Server;
use super::commands::{Call, string_reply};
use super::db::{Client, key_in};
use super::fault::CommandResult;
use super::quota::MemoryQuota;
use super::reply::Reply;

/// None if nothing has been done.
pub async fn answer(
    calls: &[Call],
    server: &Server,
    client: &mut Client,
    quota: &mut MemoryQuota,
    deadline: Instant,
) -> Option<CommandResult<Vec<Reply>>> {
    // One SET alone does better in a round.
    if calls.len() > 1
        && calls.iter().all(|call| call.name() == "set" && call.arguments().len() == 2)
        && client.tracking.as_ref().is_none_or(|tracking| !tracking.settings.ignores_own_writes)
    {
        // Boxed, so that the other short way does not copy its state.
        match Box::pin(timeout_at(deadline, set_all(calls, server, client))).await {
            Ok(Ok(session)) => client.session.merge(&session),
            Ok(Err(error)) if error != Error::Unknown => return None,
            _ => return Some(Err(Error::Unknown.into())),
        }
        Some(Ok(vec![Reply::OK; calls.len()]))
    } else if client.watched.bytes() == 0 && calls.iter().all(|call| call.name() == "get") {
        let replies = timeout_at(deadline, get_all(calls, server, client)).await.ok()??;
        quota.reserve_for_reply(replies.iter().map(Reply::size).sum()).ok().map(|()| Ok(replies))
    } else if calls.iter().all(|call| call.publishes().is_some()) {
        Box::pin(publish_all(calls, server, client)).await.map(Ok)
    } else {
        None
    }
}

/// It needs no transaction, so it does not wait for a failover.
async fn publish_all(calls: &[Call], server: &Server, client: &Client) -> Option<Vec<Reply>> {
    let scope = client.scope(server).ok()?;
    let channels = calls.iter().map(|call| scope.checked_topic(call.publishes()?, &call.arguments()[0]).ok());
    let (channels, bus) = (channels.collect::<Option<Vec<_>>>()?, &server.handle.services().bus);
    bus.is_linked().then_some(())?;
    bus.catch_up().await;
    let publish = |(channel, call): (_, &Call)| bus.publish(channel, call.arguments()[1].clone()) as usize;
    Some(channels.into_iter().zip(calls).map(publish).map(Reply::from).collect())
}

/// One try.
async fn set_all(calls: &[Call], server: &Server, client: &Client) -> Result<Session, Error> {
    let mut tx = Retry::new(&server.handle, Freshness::Fresh).begin(&client.session).await?;
    for arguments in calls.iter().map(Call::arguments) {
        tx.put(Key::in_database(client.database, &arguments[0])?, arguments[1].clone().into())?;
    }
    tx.commit(None).await.map(|_| tx.session())
}

async fn get_all(calls: &[Call], server: &Server, client: &mut Client) -> Option<Vec<Reply>> {
    let keys = calls.iter().map(|call| key_in(client.database, &call.arguments()[0]).ok());
    let keys = keys.collect::<Option<Vec<_>>>()?;
    let freshness = client.read_freshness(false);
    let found = read_once(server.handle.clone(), &keys, freshness, &mut client.session).await.ok()?;
    if let Some(tracking) = &mut client.tracking {
        tracking.note_reads(keys.into_iter());
    }
    let lookups = &server.handle.services().metrics.clients.lookups;
    found.iter().for_each(|stored| lookups[usize::from(stored.is_some())].inc());
    // A snapshot may keep a value past its deadline, which Redis never shows.
    let is_overdue =
        |value: &Value| value.deadline.is_some() && value.is_overdue(server.handle.unix_micros());
    let reply = |value: Option<Value>| match value {
        Some(value) if is_overdue(&value) => None,
        value => string_reply(value).ok(),
    };
    found.into_iter().map(|stored| reply(stored.map(|stored| stored.value))).collect()
}
