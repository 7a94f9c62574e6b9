//! One subscriber's stream, at the node that it is for.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::{Stream, stream};
use gmu_engine::message::{Direction, Envelope};
use gmu_engine::node::{Party, SubscriberId};
use gmu_host::Handle;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::{Opening, Parcel};
use tonic::{Status, Streaming};

use super::first_release;
use crate::driver::{Driver, Queue};

struct Attached {
    handle: Handle,
    driver: Arc<Driver>,
    id: SubscriberId,
    only_reads: bool,
    /// A subscriber of an earlier release goes on being served in its own version.
    newest: ClusterVersion,
    arriving: Streaming<Parcel>,
    queue: Arc<Queue>,
    taken: VecDeque<Envelope>,
}

pub fn parcels(
    handle: Handle,
    driver: Arc<Driver>,
    arriving: Streaming<Parcel>,
    opening: &Opening,
) -> impl Stream<Item = Result<Parcel, Status>> + use<> {
    let (id, queue) = driver.outlets.subscribers.open();
    let (only_reads, newest) = (opening.only_reads, ClusterVersion::announced(opening.newest_version));
    let attached =
        Attached { handle, driver, id, only_reads, newest, arriving, queue, taken: VecDeque::new() };
    stream::try_unfold(attached, |mut attached| async move {
        Ok(attached.next_parcel().await?.map(|parcel| (parcel, attached)))
    })
}

impl Attached {
    async fn next_parcel(&mut self) -> Result<Option<Parcel>, Status> {
        while self.taken.is_empty() {
            // At most one parcel comes in for each turn of the queue, and neither side can starve the other.
            tokio::select! {
                () = self.queue.filled.notified() => {}
                parcel = self.arriving.message() => match parcel? {
                    Some(parcel) => self.feed(&parcel)?,
                    None => return Ok(None),
                },
            }
            self.taken = self.queue.take();
        }
        if self.newest == ClusterVersion::FIRST {
            first_release::fit(&self.handle, &mut self.taken, self.only_reads).await;
        }
        let count = self.driver.outlets.links.metrics.byte_counter(Direction::Sent);
        Ok(Some(Parcel { opening: None, messages: gmu_wire::encode(&mut self.taken, self.newest, count) }))
    }

    fn feed(&self, parcel: &Parcel) -> Result<(), Status> {
        let count = self.driver.outlets.links.metrics.byte_counter(Direction::Received);
        let envelopes = gmu_wire::decode(&parcel.messages, self.newest, count)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        if self.only_reads && !envelopes.iter().all(|envelope| envelope.message.only_reads()) {
            return Err(Status::permission_denied("a client's subscription may only read"));
        }
        self.driver.receive(Party::Subscriber(self.id), envelopes);
        Ok(())
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        self.driver.outlets.subscribers.close(self.id);
    }
}
