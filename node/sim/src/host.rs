//! A simulated node as transactions see it.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{LocalBoxFuture, poll_fn};
use gmu_engine::node::{EpochReader, Input, Request, RequestId, Response, RunId, Time};
use gmu_engine::{Error, Event, Host, subscriber};

use crate::{FIRST_SUBSCRIBER, Sim};

/// One run of one node, or a subscriber.
#[derive(Clone)]
pub struct SimHost {
    pub(crate) sim: Sim,
    pub(crate) ordinal: usize,
    pub(crate) run: RunId,
}

impl SimHost {
    /// Runs work inside the node's process. If that dies, so does the work, and nobody knows how far it got.
    pub(crate) async fn inside<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let mut work = pin!(work);
        poll_fn(|context| {
            let is_alive = self.ordinal >= FIRST_SUBSCRIBER
                || self.sim.world().process(self.ordinal, self.run).is_some();
            if is_alive { work.poll_unpin(context) } else { Poll::Ready(Err(Error::Unknown)) }
        })
        .await
    }
}

impl Host for SimHost {
    type Reply = LocalBoxFuture<'static, Response>;
    type Sleep = LocalBoxFuture<'static, ()>;

    fn now(&self) -> Time {
        let mut world = self.sim.world();
        let now = world.now;
        let clock = world.subscriber(self.ordinal).map(|process| process.clock);
        clock
            .or_else(|| Some(world.process(self.ordinal, self.run)?.clock))
            .map_or(Time(0), |clock| clock.at(now))
    }

    fn unix_micros(&self) -> u64 {
        let world = self.sim.world();
        1 + world.now + world.machines.get(self.ordinal).map_or(0, |machine| machine.wall_offset)
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        let mut world = self.sim.world();
        match world.subscriber(self.ordinal) {
            Some(process) => process.reader.clone(),
            None => world.process(self.ordinal, self.run)?.reader.clone(),
        }
    }

    fn submit(&self, request: Request) -> Self::Reply {
        let (mut world, (reply, received)) = (self.sim.world(), oneshot::channel());
        let id = RequestId(world.unique());
        if let Some(process) = world.subscriber(self.ordinal) {
            process.waiting.insert(id, reply);
            world.feed_subscriber(self.ordinal, subscriber::Input::Request(id, request));
        } else if let Some(process) = world.process(self.ordinal, self.run) {
            process.waiting.insert(id, reply);
            world.feed(self.ordinal, Input::Request(id, request));
        }
        received.map(|response| response.unwrap_or(Error::Unknown.into())).boxed_local()
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        self.sim.sleep(span).boxed_local()
    }

    fn record(&self, event: Event) {
        self.sim.world().counted.push(event);
    }
}
