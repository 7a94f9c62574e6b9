//! A place in a queue, and the ticket of whoever waits for it.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::{Either, select};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::work::{Answer, Work};
use crate::ids::{Epoch, VersionId};
use crate::receipt::TransactionId;
use crate::sets::NodeSet;
use crate::time::Time;
use crate::transaction::Host;
use crate::{Error, Session};

/// The states of an entry. Only a claimed one can be in a commit or a bundle, and only an open one can be withdrawn.
const OPEN: u8 = 0;
const CLAIMED: u8 = 1;
const WITHDRAWN: u8 = 2;

/// One request of this node, or a bundle from another. Dropping it unclaimed says that nothing has committed.
pub(super) struct Entry {
    /// None for each request that has been taken out.
    pub works: SmallVec<[Option<Work>; 1]>,
    pub session: Session,
    /// A bundle's id, and the one epoch in which it may commit.
    pub bundle: Option<(TransactionId, Epoch)>,
    /// Those of its key, if that is not hot.
    pub replicas: NodeSet,
    state: Arc<AtomicU8>,
    reply: oneshot::Sender<Served>,
}

pub(super) struct Ticket {
    state: Arc<AtomicU8>,
    served: oneshot::Receiver<Served>,
}

/// What an entry gets from the round that has committed it.
#[derive(Serialize, Deserialize)]
pub(super) struct Served {
    /// One for each of its requests.
    pub answers: SmallVec<[Answer; 1]>,
    pub version: VersionId,
    pub session: Session,
    /// The round had more than one request.
    pub is_shared: bool,
}

impl Entry {
    pub fn new(
        works: SmallVec<[Option<Work>; 1]>,
        session: Session,
        bundle: Option<(TransactionId, Epoch)>,
    ) -> (Self, Ticket) {
        let ((reply, served), state) = (oneshot::channel(), Arc::new(AtomicU8::new(OPEN)));
        (
            Self { works, session, bundle, replicas: NodeSet::default(), state: state.clone(), reply },
            Ticket { state, served },
        )
    }

    /// A bundle needs its receipt even if none of its requests is left.
    pub fn is_wanted(&self) -> bool {
        !self.reply.is_canceled()
            && self.state.load(SeqCst) != WITHDRAWN
            && (self.bundle.is_some() || self.works[0].is_some())
    }

    /// Says whether its commit may begin.
    pub fn claim(&self) -> bool {
        !self.reply.is_canceled() && self.state.compare_exchange(OPEN, CLAIMED, SeqCst, SeqCst).is_ok()
    }

    /// For an entry that has not committed after all.
    pub fn unclaim(&self) {
        let _ = self.state.compare_exchange(CLAIMED, OPEN, SeqCst, SeqCst);
    }

    pub fn serve(self, served: Served) {
        drop(self.reply.send(served));
    }
}

impl Ticket {
    /// None if nothing has committed, and now never will. The only error is [`Error::Unknown`].
    pub async fn wait<H: Host>(
        mut self,
        host: &H,
        start_by: Time,
        answer_by: Time,
    ) -> Result<Option<Served>, Error> {
        let mut served = within(host, start_by - host.now(), &mut self.served).await;
        if served.is_none() && !self.withdraw() {
            served = within(host, answer_by - host.now(), &mut self.served).await;
        }
        match served {
            Some(Ok(served)) => Ok(Some(served)),
            _ if self.withdraw() => Ok(None),
            _ => Err(Error::Unknown),
        }
    }

    fn withdraw(&self) -> bool {
        self.state.compare_exchange(OPEN, WITHDRAWN, SeqCst, SeqCst) != Err(CLAIMED)
    }
}

/// None if the time is up first.
pub(super) async fn within<H: Host, T>(host: &H, span: Duration, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(async { host.sleep(span).await })).await {
        Either::Left((done, _)) => Some(done),
        Either::Right(_) => None,
    }
}
