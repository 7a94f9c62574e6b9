//! Why a command has no result.

use std::borrow::Cow;

use bytes::Bytes;
use gmu_engine::limits::{MAX_BULK_KEYS, MAX_TRANSACTION_BYTES};
use gmu_engine::{Error, ErrorKind};
use gmu_host::security::Denial;

use super::reply::Reply;

pub type CommandResult<T = Reply> = Result<T, Fault>;

pub const SYNTAX: Fault = Fault::error_reply("ERR syntax error");
pub const WRONG_TYPE: Fault =
    Fault::error_reply("WRONGTYPE Operation against a key holding the wrong kind of value");
pub const REPLY_TOO_LARGE: Fault =
    Fault::Limit("ERR the reply is over 32 MiB, so nothing was written; ask for less");
/// No client sees it: the block runs again and gives its scripts their full time. A pipeline is split first.
pub const SCRIPT_IS_LONG: Fault = Fault::Limit("ERR the script needs a thread of its own");
/// No client sees it either: the commands run again, one by one.
pub const PIPELINE_IS_SLOW: Fault = Fault::Limit("ERR the commands take too long together");

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// An error reply. The other commands of the transaction go on, as in Redis.
    ErrorReply(Bytes),
    /// The whole transaction failed.
    Engine(Error),
    /// The whole transaction passed a limit of this front end, and wrote nothing.
    Limit(&'static str),
}

impl Fault {
    pub const fn error_reply(text: &'static str) -> Self {
        Self::ErrorReply(Bytes::from_static(text.as_bytes()))
    }

    pub fn err(message: impl std::fmt::Display) -> Self {
        Self::ErrorReply(format!("ERR {message}").into())
    }

    pub fn arity(command: &str) -> Self {
        Self::err(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// For a known subcommand, in any case, of a command in lower case.
    pub fn subcommand_arity(command: &str, name: &[u8]) -> Self {
        Self::arity(&format!("{command}|{}", quoted(name).to_lowercase()))
    }

    /// What Redis says when a known subcommand has arguments that it cannot make sense of.
    pub fn subcommand_syntax(command: &str, name: &[u8]) -> Self {
        let name = quoted(name);
        Self::err(format_args!(
            "unknown subcommand or wrong number of arguments for '{name}'. Try {command} HELP."
        ))
    }

    pub fn subcommand(command: &str, name: &[u8]) -> Self {
        Self::err(format_args!(
            "unknown subcommand '{}'. gmu lacks it, or {command} has none of that name.",
            quoted(name)
        ))
    }

    pub fn asks_to_try_again(&self) -> bool {
        matches!(self, Self::Engine(error) if matches!(error.kind(), ErrorKind::Aborted | ErrorKind::Unavailable))
    }

    /// Whether one command can be the cause, so that the others would work without it.
    pub fn is_about_size(&self) -> bool {
        match self {
            Self::Engine(error) => {
                *error == Error::Overloaded || matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Full)
            }
            Self::ErrorReply(_) | Self::Limit(_) => true,
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Engine(error)
    }
}

impl From<Denial> for Fault {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::NoToken | Denial::WrongToken => Self::error_reply("NOAUTH Authentication required."),
            Denial::Weak(_) | Denial::Database(_) | Denial::Confined => {
                Self::ErrorReply(format!("NOPERM {denial}").into())
            }
            _ => Self::err(denial),
        }
    }
}

impl From<Fault> for Reply {
    fn from(fault: Fault) -> Self {
        Self::Error(match fault {
            Fault::ErrorReply(text) => text,
            Fault::Limit(text) => text.into(),
            Fault::Engine(Error::TransactionTooLarge) => format!(
                "ERR the transaction reads or writes more than {MAX_BULK_KEYS} keys or {MAX_TRANSACTION_BYTES} bytes; split it"
            ).into(),
            Fault::Engine(error) => match error.kind() {
                ErrorKind::Invalid | ErrorKind::TooLarge => format!("ERR {error}").into(),
                ErrorKind::Aborted | ErrorKind::Unavailable => format!("TRYAGAIN {error}").into(),
                ErrorKind::Full => format!("OOM {error}").into(),
                ErrorKind::Unknown => {
                    "UNKNOWN the command may or may not have taken effect; read its keys to find out".into()
                }
            },
        })
    }
}

/// As much of a client's word as a message repeats.
pub fn quoted(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(word[..word.len().min(128)].split(|&byte| byte == 0).next().unwrap_or_default())
}
