//! Moves one connection's bytes, within its bounds.
//!
//! It reads on while replies wait, because many clients send a whole pipeline before they read anything.

use std::collections::VecDeque;
use std::io::{self, ErrorKind::WouldBlock};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

use super::Server;
use super::conversation::Conversation;
use super::fault::Fault;
use super::limits::{BATCH_COMMANDS, MESSAGE_BYTES};
use super::parser::{Parser, Words, size_of_words};
use super::room::Room;
use super::seats::Seat;
use crate::front::BODY_TIMEOUT;

const BUFFER_BYTES: usize = 8 << 10;
/// Unread input at the close would reset the connection, and could take the last reply with it.
const LINGER: Duration = Duration::from_secs(1);

struct Connection {
    socket: TcpStream,
    conversation: Conversation,
    room: Room,
    input: BytesMut,
    parser: Parser,
    pending: VecDeque<Words>,
    output: BytesMut,
    /// It reads no more.
    is_ending: bool,
    /// Why, to be said after the replies that are due.
    last_words: Option<Fault>,
    /// Since when it has held something without finishing a command.
    stalled_since: Instant,
}

pub async fn serve(socket: TcpStream, server: Arc<Server>, seat: Arc<Seat>) {
    let mut connection = Connection {
        socket,
        conversation: Conversation::new(server.clone(), seat.id),
        room: Room::new(server.handle.clone()),
        input: BytesMut::new(),
        parser: Parser::default(),
        pending: VecDeque::new(),
        output: BytesMut::new(),
        is_ending: false,
        last_words: None,
        stalled_since: Instant::now(),
    };
    // An error means that the client is gone or stuck, so there is nobody to tell.
    if connection.run(&seat).await.is_ok() {
        let _ = timeout(LINGER, connection.close()).await;
    }
    server.seats.give_back(&seat);
}

impl Connection {
    async fn run(&mut self, seat: &Seat) -> io::Result<()> {
        while !seat.leave.is_cancelled() {
            self.parse();
            let has_room = self.room.hold(self.held_bytes());
            let may_go_on = self.output.is_empty() || (has_room.is_ok() && self.output.len() < MESSAGE_BYTES);
            if may_go_on && !self.pending.is_empty() {
                seat.set_busy(true);
                self.answer().await?;
                seat.set_busy(false);
            } else if self.pending.is_empty()
                && let Some(fault) = self.last_words.take()
            {
                self.conversation.say(fault.into(), &mut self.output);
            } else if self.output.is_empty() && self.is_ending {
                break;
            } else if let (true, Err(error)) = (self.output.is_empty(), has_room) {
                self.end(Some(error.into()));
            } else {
                self.transfer(may_go_on && !self.is_ending, seat).await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    fn parse(&mut self) {
        while self.pending.len() < BATCH_COMMANDS {
            match self.parser.next(&mut self.input) {
                Ok(Some(words)) => self.pending.push_back(words),
                Ok(None) => break,
                Err(cause) => self.end(Some(Fault::err(format_args!("Protocol error: {cause}")))),
            }
        }
    }

    async fn answer(&mut self) -> io::Result<()> {
        if self.conversation.answer(&mut self.pending, &mut self.output, &mut self.room).await.is_break() {
            self.pending.clear();
            self.end(None);
        }
        self.stalled_since = Instant::now();
        release(&mut self.input);
        if self.pending.is_empty() || self.output.len() >= BUFFER_BYTES { self.write() } else { Ok(()) }
    }

    fn end(&mut self, last_words: Option<Fault>) {
        (self.input, self.parser, self.is_ending, self.last_words) =
            (BytesMut::new(), Parser::default(), true, last_words);
    }

    fn held_bytes(&self) -> usize {
        let pending: usize = self.pending.iter().map(|words| size_of_words(words)).sum();
        self.input.len()
            + self.parser.held_bytes()
            + pending
            + self.conversation.held_bytes()
            + self.output.len()
    }

    async fn transfer(&mut self, may_read: bool, seat: &Seat) -> io::Result<()> {
        let is_idle = self.input.is_empty()
            && self.parser.is_between_commands()
            && self.output.is_empty()
            && self.room.is_free();
        tokio::select! {
            biased;
            ready = self.socket.writable(), if !self.output.is_empty() => ready.and_then(|()| self.write())?,
            ready = self.socket.readable(), if may_read => ready.and_then(|()| self.read())?,
            () = seat.leave.cancelled() => {}
            () = sleep_until(self.stalled_since + BODY_TIMEOUT), if !is_idle => return Err(io::ErrorKind::TimedOut.into()),
        }
        if is_idle {
            self.stalled_since = Instant::now();
        }
        if self.stalled_since.elapsed() < BODY_TIMEOUT { Ok(()) } else { Err(io::ErrorKind::TimedOut.into()) }
    }

    fn read(&mut self) -> io::Result<()> {
        self.input.reserve(BUFFER_BYTES);
        match self.socket.try_read_buf(&mut self.input) {
            Ok(0) => self.end(None),
            Err(error) if error.kind() != WouldBlock => return Err(error),
            _ => {}
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        match self.socket.try_write(&self.output) {
            Ok(written) => self.output.advance(written),
            Err(error) if error.kind() != WouldBlock => return Err(error),
            Err(_) => {}
        }
        release(&mut self.output);
        Ok(())
    }

    async fn close(&mut self) -> io::Result<u64> {
        self.socket.write_all(&self.output).await?;
        self.socket.shutdown().await?;
        tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await
    }
}

/// Gives up an empty buffer, which a large message may have grown.
fn release(buffer: &mut BytesMut) {
    if buffer.is_empty() {
        *buffer = BytesMut::new();
    }
}
