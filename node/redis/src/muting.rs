//! CLIENT REPLY: which of a connection's commands get no reply.

use bytes::Bytes;

use super::commands::Call;
use super::fault::{CommandResult, SYNTAX};
use super::reply::Reply;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Muting {
    #[default]
    None,
    All,
    /// The present command is the SKIP, which gets no reply either.
    ThisAndNext,
    This,
}

impl Muting {
    /// The argument, if the call is a CLIENT REPLY.
    pub fn asked_by(call: &Call) -> Option<&Bytes> {
        match (call.name(), call.arguments()) {
            ("client", [subcommand, mode]) if subcommand.eq_ignore_ascii_case(b"REPLY") => Some(mode),
            _ => None,
        }
    }

    pub fn switch(&mut self, mode: &[u8]) -> CommandResult {
        *self = match *self {
            _ if mode.eq_ignore_ascii_case(b"ON") => Self::None,
            _ if mode.eq_ignore_ascii_case(b"OFF") => Self::All,
            _ if !mode.eq_ignore_ascii_case(b"SKIP") => return Err(SYNTAX),
            Self::All => Self::All,
            _ => Self::ThisAndNext,
        };
        Ok(Reply::OK)
    }

    pub fn begin_command(&mut self) {
        *self = match *self {
            Self::ThisAndNext => Self::This,
            Self::This => Self::None,
            lasting => lasting,
        };
    }
}
