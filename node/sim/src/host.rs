//! A simulated node as transactions see it.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{LocalBoxFuture, poll_fn};
use gmu_engine::node::{Input, Reader, Request, RequestId, Response, RunId, Time};
use gmu_engine::{Error, Event, Host};

use crate::Sim;

/// One run of one node.
#[derive(Clone)]
pub struct SimHost {
    pub(crate) sim: Sim,
    pub(crate) ordinal: usize,
    pub(crate) run: RunId,
}

impl SimHost {
    /// Runs work inside the node's process. If that dies, so does the work, and nobody knows how far it got.
    pub async fn inside<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let mut work = pin!(work);
        poll_fn(|context| {
            let is_alive = self.sim.world().process(self.ordinal, self.run).is_some();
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
        world.process(self.ordinal, self.run).map_or(Time(0), |process| process.clock.at(now))
    }

    fn unix_micros(&self) -> u64 {
        let world = self.sim.world();
        1 + world.now + world.machines[self.ordinal].wall_offset
    }

    fn reader(&self) -> Option<Arc<Reader>> {
        self.sim.world().process(self.ordinal, self.run)?.reader.clone()
    }

    fn submit(&self, request: Request) -> Self::Reply {
        let (mut world, (reply, received)) = (self.sim.world(), oneshot::channel());
        let id = RequestId(world.unique());
        if let Some(process) = world.process(self.ordinal, self.run) {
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
