//! What a real process needs to drive the engine: clocks, random ids, and ways to hand over what the engine puts out.

#[cfg_attr(feature = "simulated-clocks", path = "simulated_clock.rs")]
pub mod clock;
mod mailbox;
mod replies;
pub mod wakes;

pub use self::mailbox::Mailbox;
pub use self::replies::{Replies, Reply};
