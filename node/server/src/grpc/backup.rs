//! The calls of `gmu.backup.v1.Backup`.

use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use gmu_collections::{Write, renumber};
use gmu_engine::{
    Deadline, Error, Filter, Follower, Freshness, Host, Key, Kind, Retry, Session, Stretch, TransactionId,
    Value, copy_rows,
};
use gmu_host::Handle;
use gmu_proto::backup::{
    Changes, CopyRequest, CopyResponse, Cut, FollowRequest, LoadRequest, LoadResponse, PositionRequest, Row,
    Step, backup_server,
};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};

use super::status::failed;
use crate::front::{Failure, check_version};

/// The number of each in a row is its place here. Backups store it, so new kinds go at the end.
const KINDS: [Kind; 7] =
    [Kind::String, Kind::Hash, Kind::PagedHash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream];
/// Commits on different nodes are put in order only this often, so it is also how exact the time of a restore is.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// The size past which a message of changes ends.
const MESSAGE_BYTES: usize = 1 << 20;

type Answer<T> = Result<Response<T>, Status>;

pub(super) struct Backup {
    pub handle: Handle,
    pub stop: CancellationToken,
}

#[tonic::async_trait]
impl backup_server::Backup for Backup {
    type FollowStream = BoxStream<'static, Result<Changes, Status>>;

    async fn position(&self, _: Request<PositionRequest>) -> Answer<Cut> {
        let cursor = Follower::from_now(self.handle.clone(), Filter::Names).await.map_err(failed)?.cursor();
        Ok(Response::new(Cut { cursor: cursor.to_string(), unix_micros: self.handle.unix_micros() }))
    }

    async fn copy(&self, request: Request<CopyRequest>) -> Answer<CopyResponse> {
        check_version(&self.handle, "copying a partition")?;
        let CopyRequest { partition, after } = request.into_inner();
        let partition =
            u8::try_from(partition).map_err(|_| Failure::bad_request("there is no such partition"))?;
        let (rows, has_more) =
            copy_rows(self.handle.clone(), partition, Key::decode(&after).as_ref()).await.map_err(failed)?;
        let rows = rows.into_iter().map(|(key, stored)| row_of(&key, Some(stored.value))).collect();
        Ok(Response::new(CopyResponse { rows, has_more }))
    }

    async fn follow(&self, request: Request<FollowRequest>) -> Answer<Self::FollowStream> {
        let cursor = request.into_inner().from.parse().map_err(failed::<Error>)?;
        let follower = Follower::from_cursor(self.handle.clone(), Filter::Everything, cursor);
        let stretches =
            stream::try_unfold((follower, self.stop.clone()), |(mut follower, stop)| async move {
                let stretch =
                    stop.run_until_cancelled(follower.next(LOOK_EVERY)).await.ok_or(Error::NotServing)??;
                Ok::<_, Error>(Some((stream::iter(messages_of(stretch)).map(Ok), (follower, stop))))
            });
        Ok(Response::new(stretches.map_err(failed).try_flatten().boxed()))
    }

    async fn load(&self, request: Request<LoadRequest>) -> Answer<LoadResponse> {
        check_version(&self.handle, "restoring a backup of this format")?;
        let LoadRequest { rows, id, salt } = request.into_inner();
        let bytes = rows.iter().map(Row::bytes).sum();
        let writes = rows.into_iter().map(|row| write_of(row, salt)).collect::<Result<Vec<_>, _>>()?;
        let id = TransactionId::new(&id, 0, writes.first().map(|(key, _)| key)).map_err(failed)?;
        let _turn = self.handle.services().turns.take(0, bytes).await.map_err(failed)?;
        let mut retry = Retry::new(&self.handle, Freshness::Fresh);
        while let Err(error) = commit(&retry, &writes, &id).await {
            retry.after(error).await.map_err(failed)?;
        }
        Ok(Response::new(LoadResponse {}))
    }
}

async fn commit(retry: &Retry<Handle>, writes: &[Write], id: &TransactionId) -> Result<(), Error> {
    let mut transaction = retry.begin(&Session::default()).await?;
    for (key, value) in writes.iter().cloned() {
        match value {
            Some(value) => transaction.put(key, value)?,
            None => transaction.delete(key)?,
        }
    }
    transaction.commit(Some(id)).await.map(drop)
}

fn messages_of(Stretch { steps, cursor, current_at, .. }: Stretch) -> Vec<Changes> {
    let (mut messages, mut last, mut bytes) = (Vec::new(), Changes::default(), 0);
    for step in steps {
        let mut rows = Vec::with_capacity(step.edits.len());
        for edit in step.edits {
            if bytes >= MESSAGE_BYTES {
                last.steps.push(Step { rows: std::mem::take(&mut rows), ..Step::default() });
                messages.push(std::mem::take(&mut last));
                bytes = 0;
            }
            bytes += rows.push_mut(row_of(&edit.key, edit.value)).bytes();
        }
        last.steps.push(Step { rows, unix_micros: step.unix_micros, flushed: step.flushed.0.into() });
    }
    let cut = Cut { cursor: cursor.to_string(), unix_micros: current_at.unwrap_or(0) };
    messages.push(Changes { cut: Some(cut), ..last });
    messages
}

fn row_of(key: &Key, value: Option<Value>) -> Row {
    let key = Bytes::copy_from_slice(key.encoded());
    let Some(Value { bytes, kind, deadline }) = value else { return Row { key, ..Row::default() } };
    let kind = KINDS.iter().position(|&known| known == kind).expect("every kind has a number") as u32;
    Row { key, value: Some(bytes), kind, expires_unix_millis: deadline.map(Deadline::unix_millis) }
}

fn write_of(Row { key, value, kind, expires_unix_millis }: Row, salt: u64) -> Result<Write, Failure> {
    let unknown =
        |what| Failure::bad_request(format!("a row has {what} that this gmu lacks; use a newer gmu"));
    let key = Key::decode(&key).filter(Key::fits_a_backup).ok_or_else(|| unknown("a kind of key"))?;
    let kind = *KINDS.get(kind as usize).ok_or_else(|| unknown("a type of value"))?;
    let value = value.map(|bytes| Value { bytes, kind, deadline: expires_unix_millis.map(Deadline::at) });
    Ok(renumber((key, value), salt).map_err(Error::from)?)
}
