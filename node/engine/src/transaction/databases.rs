//! Counts and empties whole databases, in a time that does not depend on their size.
//!
//! No commit reads a key that stands for its database, or all commits would meet there. So a flush is no commit: a view
//! says that the database is empty from its epoch on, and each member drops the keys at that view's barrier.

use std::time::Duration;

use gmu_intent::ClusterVersion;

use super::snapshot_reader::{SnapshotReader, failure};
use super::{Host, Retry};
use crate::clock::Freshness;
use crate::database::{Census, Databases};
use crate::io::Response;
use crate::message::{Answer, Query};
use crate::range::Range;
use crate::{Error, Session};

/// It covers a failover and the view after it.
const FLUSH_WITHIN: Duration = Duration::from_secs(10);
const ASK_EVERY: Duration = Duration::from_millis(10);

/// The size of each database. It has every acknowledged commit, and may have parts of those in progress.
///
/// None under cluster version 1 and under RAM-DUR, where the nodes cannot tell.
pub async fn census<H: Host>(host: &H, session: &mut Session) -> Result<Option<Census>, Error> {
    let mut retry = Retry::new(host, Freshness::Fresh);
    loop {
        let reader = SnapshotReader::begin(host.clone(), Freshness::Fresh, session).await?;
        if reader.epoch_reader.view.version < ClusterVersion::SECOND {
            return Ok(None);
        }
        match count(&reader).await {
            Ok(census) => {
                session.merge(&reader.session());
                return Ok(Some(census));
            }
            Err(error) => retry.after(error).await?,
        }
    }
}

async fn count<H: Host>(reader: &SnapshotReader<H>) -> Result<Census, Error> {
    let sources = reader.sources_of(Range::with_prefix(b"").partitions)?.into_iter();
    let mut total = Census::default();
    for reply in
        Vec::from_iter(sources.map(|(source, partitions)| reader.ask(source, Query::Census(partitions))))
    {
        match reply.await {
            Response::Read(Answer::Census(part)) => {
                total.iter_mut().zip(*part).for_each(|(sum, it)| sum.add(it))
            }
            other => return Err(failure(other)),
        }
    }
    Ok(total)
}

/// Empties databases at a barrier, which needs the view store. [`census`] must be possible in the cluster.
///
/// After [`Error::Unknown`] the flush may have happened, or may happen with a view that is being stored.
pub async fn flush<H: Host>(host: &H, databases: Databases, session: &mut Session) -> Result<(), Error> {
    // That shows the session's epoch to be still open, so any flush in a later one comes after this call began.
    census(host, session).await?.ok_or(Error::NotServing)?;
    let (began_in, deadline) = (session.epoch, host.now() + FLUSH_WITHIN);
    while host.now() < deadline {
        if let Ok(reader) = SnapshotReader::begin(host.clone(), Freshness::Fresh, session).await {
            let view = &reader.epoch_reader.view;
            if view.flushed_after(began_in) & databases == databases {
                session.merge(&reader.session());
                return Ok(());
            }
            // The first member proposes without waiting for a turn. The wish ends with the epoch, so it acts once.
            let first = view.member_set().first().expect("a view has a member");
            reader.ask(first, Query::Flush(databases)).await;
        }
        host.sleep(ASK_EVERY).await;
    }
    Err(Error::Unknown)
}
