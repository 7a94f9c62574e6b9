//! What a real process needs to drive the engine: clocks, random ids, and a way to wait for the engine's responses.

pub mod clock;
mod replies;

pub use self::replies::{Replies, Reply};
