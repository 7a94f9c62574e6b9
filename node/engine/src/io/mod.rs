//! What goes into a node and what comes out.

mod context;
mod disk;
mod outbox;
mod request;
mod settings;

use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::context::Context;
pub use self::disk::{Batch, BatchId, Change, Record, Recovered, Urgency};
pub(crate) use self::outbox::Outbox;
pub use self::request::{BundleId, Request, RequestId, Response};
pub(crate) use self::request::{Caller, Need, Task};
pub use self::settings::Settings;
use crate::Error;
use crate::ids::{Epoch, Party};
use crate::message::{Answer, Envelope, Message};
use crate::reader::EpochReader;
use crate::store::Flushed;
use crate::time::Time;
use crate::view::View;

/// Something that happens to a node.
pub enum Input {
    /// Time has passed.
    Tick,
    /// A peer sent this.
    Message(Party, Envelope),
    /// The same for a read, with the answer that [`Input::received`] has found for it.
    Answered(Party, Envelope, Answer),
    /// A transaction needs something. It gets exactly one [`Output::Respond`].
    Request(RequestId, Request),
    /// The result of an [`Output::Serve`].
    Served(BundleId, Result<Bytes, Error>),
    /// Every [`Output::Write`] up to this batch is as safe as it asked to be.
    Synced(BatchId),
    /// What the view store holds after an [`Output::FetchView`] or an [`Output::ProposeView`].
    ViewStored(Option<Arc<View>>),
    /// The view store did not answer one of those.
    ViewStoreFailed,
    /// The settings have changed.
    Settings(Box<Settings>),
    /// The process will soon end, so subscribers should have others coordinate their commits, and read leases end.
    Retire,
    /// The process is about to end. The others should go on without it, and without waiting.
    Leave,
}

impl Input {
    /// The input for a peer's message. If that is a read, this looks its keys up, so that the driver need not hold the
    /// node meanwhile. `reader` is the last that the node has opened.
    pub fn received(from: Party, envelope: Envelope, reader: Option<&EpochReader>, now: Time) -> Self {
        let replica = reader.and_then(|reader| reader.replica.as_deref());
        let replica =
            replica.filter(|it| (Some(it.view.cluster), it.epoch()) == (envelope.cluster, envelope.epoch));
        if let (Message::Read { read, .. }, Some(replica)) = (&envelope.message, replica)
            && let Some(answer) = replica.answer_early(read, now)
        {
            return Self::Answered(from, envelope, answer);
        }
        Self::Message(from, envelope)
    }
}

/// Something that a node wants done.
pub enum Output {
    /// Send this to a peer, or drop it.
    Send(Party, Envelope),
    /// Store these changes, all or none, after those before.
    Write(Batch),
    /// Answer a request.
    Respond(RequestId, Response),
    /// Pass this to [`serve_bundle`](crate::serve_bundle), on a task of its own.
    Serve(BundleId, Bytes),
    /// Drop this where it holds nobody up.
    Free(Flushed),
    /// Read the view store.
    FetchView,
    /// Store a view, unless the store holds another than the one that it replaces.
    ProposeView {
        /// The new view.
        view: Arc<View>,
        /// Zero for an empty store.
        replaces: Epoch,
    },
    /// The node has taken up this view, as a member or not.
    Installed(Arc<View>),
    /// Its epoch has opened, and transactions read through this.
    Opened(Arc<EpochReader>),
    /// The view store belongs to another cluster than the disk does. The node must stop.
    ForeignCluster,
}
