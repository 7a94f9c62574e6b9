//! What goes into a node and what comes out.

mod context;
mod disk;
mod outbox;
mod request;
mod settings;

use std::sync::Arc;

pub(crate) use self::context::Context;
pub use self::disk::{Batch, BatchId, Change, Record, Recovered, Urgency};
pub(crate) use self::outbox::Outbox;
pub(crate) use self::request::{Caller, Need, Task};
pub use self::request::{Request, RequestId, Response};
pub use self::settings::Settings;
use crate::ids::{Epoch, Party};
use crate::message::Envelope;
use crate::reader::EpochReader;
use crate::view::View;

/// Something that happens to a node.
pub enum Input {
    /// Time has passed.
    Tick,
    /// A peer sent this.
    Message(Party, Envelope),
    /// A transaction needs something. It gets exactly one [`Output::Respond`].
    Request(RequestId, Request),
    /// Every [`Output::Write`] up to this batch is as safe as it asked to be.
    Synced(BatchId),
    /// What the view store holds after an [`Output::FetchView`] or an [`Output::ProposeView`].
    ViewStored(Option<Arc<View>>),
    /// The view store did not answer one of those.
    ViewStoreFailed,
    /// The settings have changed.
    Settings(Box<Settings>),
    /// The process will soon end, so subscribers should have others coordinate their commits.
    Retire,
    /// The process is about to end. The others should go on without it, and without waiting.
    Leave,
}

/// Something that a node wants done.
pub enum Output {
    /// Send this to a peer, or drop it.
    Send(Party, Envelope),
    /// Store these changes, all or none, after those before.
    Write(Batch),
    /// Answer a request.
    Respond(RequestId, Response),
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
