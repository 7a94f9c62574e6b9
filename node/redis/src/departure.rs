//! Notices that a client has gone while its command waits.

use std::io;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use gmu_transport::Stream;
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, sleep_until};

/// The end of the input comes after all that was sent. This much of that is read ahead to find it.
const READ_AHEAD_BYTES: usize = 16 << 10;
/// `nc` closes its sending side at once and still waits for replies. A client that times out has waited longer than
/// this, so a command gets this long in any case.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Departure {
    has_input_ended: bool,
}

impl Departure {
    pub fn has_begun(&self) -> bool {
        self.has_input_ended
    }

    pub fn note_end_of_input(&mut self) {
        self.has_input_ended = true;
    }

    /// Runs beside one command, and returns when that should be given up. A blocking command gets no grace, since what
    /// it takes for a client that has left is lost.
    pub async fn watch(
        &mut self,
        socket: &mut Stream,
        input: &mut BytesMut,
        is_blocking: bool,
    ) -> io::Result<()> {
        let began = Instant::now();
        while !self.has_input_ended {
            let Some(room @ 1..) = READ_AHEAD_BYTES.checked_sub(input.len()) else {
                return std::future::pending().await;
            };
            input.reserve(room.min(1 << 10));
            match socket.read_buf(&mut input.limit(room)).await {
                Ok(1..) => {}
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
                _ => self.has_input_ended = true,
            }
        }
        if !is_blocking {
            sleep_until(began + GRACE).await;
        }
        Ok(())
    }
}
