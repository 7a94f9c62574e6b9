//! The calls of `gmu.backup.v1.Backup`, with retries.

use gmu_proto::backup::backup_client::BackupClient;
use gmu_proto::backup::{
    Changes, CopyRequest, CopyResponse, Cut, FollowRequest, LoadRequest, PositionRequest, Row, Step,
};
use gmu_transport::Authorized;
use tonic::{Response, Status};

use crate::connection::MAX_ANSWER_BYTES;
use crate::resuming::Resuming;
use crate::{Client, Error};

/// The way to a cluster's keys in their stored form.
#[derive(Clone)]
pub struct Rows(pub Client);

/// All the changes after a cursor.
pub struct Feed(Resuming<Changes>);

fn stub(channel: Authorized) -> BackupClient<Authorized> {
    BackupClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES)
}

impl Rows {
    /// A cut after every commit that has been acknowledged.
    pub async fn position(&self) -> Result<Cut, Error> {
        self.repeat(|mut stub| async move { stub.position(PositionRequest {}).await }).await
    }

    /// The next rows of a partition.
    pub async fn copy(&self, request: &CopyRequest) -> Result<CopyResponse, Error> {
        self.repeat(|mut stub| async move { stub.copy(request.clone()).await }).await
    }

    /// Stores rows. No copy of the request that is still on its way can apply afterwards.
    pub async fn load(&self, rows: Vec<Row>, salt: u64) -> Result<(), Error> {
        let request = &LoadRequest { rows, id: fastrand::u128(..).to_be_bytes().to_vec().into(), salt };
        self.repeat(|mut stub| async move { stub.load(request.clone()).await }).await.map(drop)
    }

    /// It connects at its first call.
    pub fn follow(&self, cursor: String) -> Feed {
        Feed(Resuming::new(
            &self.0,
            cursor,
            Box::new(|channel, from| Box::pin(async { stub(channel).follow(FollowRequest { from }).await })),
            |changes| changes.cut.as_ref().map(|cut| &cut.cursor[..]),
        ))
    }

    async fn repeat<T, F>(&self, call: impl Fn(BackupClient<Authorized>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.0.repeat_on_channel(|channel| call(stub(channel))).await
    }
}

impl Feed {
    /// The steps up to the next cut. Dropping the call loses none.
    pub async fn next_steps(&mut self) -> Result<(Vec<Step>, Cut), Error> {
        let mut group = self.0.next_group().await?;
        let cut = group.last_mut().and_then(|last| last.cut.take()).unwrap_or_default();
        Ok((group.into_iter().flat_map(|changes| changes.steps).collect(), cut))
    }
}
