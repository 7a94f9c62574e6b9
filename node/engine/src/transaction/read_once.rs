//! The shortest transaction: one read of several keys.

use super::expiry::MOST_MOVES;
use super::snapshot_reader::SnapshotReader;
use super::{Ending, Event, Host, Use, check_size};
use crate::clock::Freshness;
use crate::key::Key;
use crate::version::{Stored, Version, stored_bytes};
use crate::{Error, Session};

/// Reads keys from one snapshot, without the bookkeeping that a later step of a transaction would need.
pub async fn read_once<H: Host>(
    host: H,
    keys: &[Key],
    freshness: Freshness,
    session: &mut Session,
) -> Result<Vec<Option<Stored>>, Error> {
    check_size(keys.len(), 0)?;
    host.note_use(Use::Read, keys);
    let mut reader = SnapshotReader::begin(host, freshness, session).await?;
    reader.may_probe = true;
    reader.use_leases();
    let mut result = read(&mut reader, keys).await;
    if reader.has_lost_lease {
        reader = Box::pin(SnapshotReader::begin(reader.host, freshness, session)).await?;
        reader.may_probe = true;
        result = Box::pin(read(&mut reader, keys)).await;
    }
    let ending = result.as_ref().map_or_else(|error| Ending::Aborted(error.code()), |_| Ending::Committed);
    reader.host.record(Event::Ended { update: false, ending });
    session.merge(&reader.session());
    result
}

async fn read<H: Host>(reader: &mut SnapshotReader<H>, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
    let mut versions = reader.read(keys).await?;
    for _ in 0..MOST_MOVES {
        let overdue =
            keys.iter().zip(&versions[..]).filter(|(_, version)| version.is_overdue(reader.unix_micros));
        if reader.expire(overdue.map(|(key, version)| (key.clone(), version.id)).collect()).await?.is_empty()
        {
            break;
        }
        reader.restart();
        versions = Box::pin(reader.read(keys)).await?;
    }
    let values: Vec<_> = versions.into_iter().map(Version::into_stored).collect();
    check_size(0, stored_bytes(&values)).map(|()| values)
}
