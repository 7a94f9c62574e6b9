//! The end that a user or a supervisor asks for, with Ctrl-C or SIGTERM.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Listens from now on, so that a signal before the first poll is not missed.
pub fn interrupted() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
