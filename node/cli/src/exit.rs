//! How a command ends: its exit code, and its message if it failed.

use std::io;

use gmu_client::ErrorKind;
use serde_json::json;

use crate::output::note;

pub const HELP: &str = "\
Exit codes:
  0  done
  1  a key does not exist, or a condition does not hold
  2  the command, its input or its token is wrong, or something besides the cluster failed
  3  the cluster could not do it; the write that failed did not commit
  4  a write may or may not have committed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    No = 1,
    /// Also what clap exits with.
    Refused = 2,
    Unavailable = 3,
    Unknown = 4,
}

pub fn report(error: &anyhow::Error, as_json: bool) -> Exit {
    // A reader such as `head` has all that it wants.
    if error.downcast_ref::<io::Error>().is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
        return Exit::Done;
    }
    let cause = error.downcast_ref::<gmu_client::Error>();
    if as_json {
        let code = cause.map_or("bad_input", gmu_client::Error::code);
        note(json!({"code": code, "message": format!("{error:#}")}));
    } else {
        note(format_args!("gmu: {error:#}"));
    }
    match cause.map(gmu_client::Error::kind) {
        None | Some(ErrorKind::Invalid | ErrorKind::Denied | ErrorKind::TooLarge) => Exit::Refused,
        Some(ErrorKind::Unknown) => Exit::Unknown,
        Some(_) => Exit::Unavailable,
    }
}
