//! Moves one connection's bytes, within its bounds.
//!
//! It reads on while replies wait, because many clients send a whole pipeline before they read anything.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures::FutureExt;
use gmu_engine::Error;
use gmu_host::listen::BODY_TIMEOUT;
use gmu_host::security::Wire;
use gmu_transport::Stream;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::io::poll_read_buf;

use super::Server;
use super::conversation::Conversation;
use super::departure::Departure;
use super::fault::Fault;
use super::limits::{BLOCK_COMMANDS, MESSAGE_BYTES};
use super::parser::{Parser, Words, size_of_words};
use super::quota::MemoryQuota;
use super::slots::Slot;

const BUFFER_BYTES: usize = 8 << 10;
/// Unread input at the close would reset the connection, and could take the last reply with it.
const LINGER: Duration = Duration::from_secs(1);
/// A pipeline has ended when nothing has come for this long.
const PIPELINE_GAP: Duration = Duration::from_millis(20);
/// A connection whose refused pipeline has not ended by then is closed.
const LONGEST_REFUSAL: Duration = Duration::from_secs(1);

struct Connection {
    socket: Stream,
    conversation: Conversation,
    quota: MemoryQuota,
    input: BytesMut,
    parser: Parser,
    pending: VecDeque<Words>,
    output: BytesMut,
    /// The most that each buffer has held since it was made.
    input_peak: usize,
    output_peak: usize,
    /// TLS may still hold some of what was written.
    is_flushed: bool,
    /// It reads no more.
    is_ending: bool,
    /// Why, to be said after the replies that are due.
    last_words: Option<Fault>,
    /// Since when it has held something without finishing a command.
    stalled_since: Instant,
    /// Since when it has held back a `TRYAGAIN`.
    refusing_since: Option<Instant>,
    departure: Departure,
}

pub async fn serve(socket: TcpStream, server: Arc<Server>, slot: Arc<Slot>) {
    if let Some(Ok((socket, wire))) =
        slot.leave.run_until_cancelled(server.handle.services().security.accept_client(socket)).await
    {
        converse(socket, wire, &server, &slot).await;
    }
    server.slots.give_back(&slot);
}

async fn converse(socket: Stream, wire: Wire, server: &Arc<Server>, slot: &Slot) {
    let mut connection = Connection {
        socket,
        conversation: Conversation::new(server.clone(), slot.id),
        quota: MemoryQuota::new(server.handle.clone()),
        input: BytesMut::new(),
        parser: Parser::default(),
        pending: VecDeque::new(),
        output: BytesMut::new(),
        input_peak: 0,
        output_peak: 0,
        is_flushed: true,
        is_ending: false,
        last_words: None,
        stalled_since: Instant::now(),
        refusing_since: None,
        departure: Departure::default(),
    };
    if let Err(denial) = server.handle.services().security.check_wire(wire) {
        connection.end(Some(denial.into()));
    }
    // An error means that the client is gone or stuck, so there is nobody to tell.
    if connection.run(slot).await.is_ok() {
        let _ = timeout(LINGER, connection.close()).await;
    }
}

impl Connection {
    async fn run(&mut self, slot: &Slot) -> io::Result<()> {
        while !slot.leave.is_cancelled() {
            self.parse();
            shrink(&mut self.input, &mut self.input_peak);
            shrink(&mut self.output, &mut self.output_peak);
            let has_room = self.quota.hold(self.held_bytes());
            let may_go_on = self.output.is_empty() || (has_room.is_ok() && self.output.len() < MESSAGE_BYTES);
            if may_go_on && !self.pending.is_empty() {
                slot.set_busy(true);
                self.answer().await?;
                slot.set_busy(false);
            } else if may_go_on && self.conversation.refusing.is_some() {
                self.await_rest_of_pipeline().await?;
            } else if self.pending.is_empty()
                && let Some(fault) = self.last_words.take()
            {
                self.conversation.say(fault.into(), &mut self.output);
            } else if self.output.is_empty() && self.is_ending {
                break;
            } else if self.pending.is_empty()
                && !self.quota.is_free()
                && !self.is_ending
                && let Err(denial) = self.conversation.role()
            {
                self.end(Some(denial.into()));
            } else if let (true, Err(error)) = (self.output.is_empty(), has_room) {
                self.end(Some(error.into()));
            } else {
                self.transfer(may_go_on && !self.is_ending, slot).await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    fn parse(&mut self) {
        self.input_peak = self.input_peak.max(self.input.len());
        while self.pending.len() < BLOCK_COMMANDS {
            match self.parser.next(&mut self.input) {
                Ok(Some(words)) => self.pending.push_back(words),
                Ok(None) => break,
                Err(cause) => self.end(Some(Fault::err(format_args!("Protocol error: {cause}")))),
            }
        }
    }

    async fn answer(&mut self) -> io::Result<()> {
        let flow = tokio::select! {
            biased;
            flow = self.conversation.answer(&mut self.pending, &mut self.output, &mut self.quota) => flow,
            // The client has given up, and may send the command again elsewhere. It must not begin to commit here.
            gone = self.departure.watch(&mut self.socket, &mut self.input) => {
                self.conversation.say(Fault::from(Error::Unknown).into(), &mut self.output);
                ControlFlow::Break(gone?)
            }
        };
        if flow.is_break() {
            self.pending.clear();
            self.end(None);
        }
        self.stalled_since = Instant::now();
        // A write is how a closed connection is told from one that is closed for sending only.
        let is_due =
            self.pending.is_empty() || self.output.len() >= BUFFER_BYTES || self.departure.has_begun();
        if is_due && self.conversation.refusing.is_none() {
            poll_fn(|cx| self.poll_write(cx)).now_or_never().unwrap_or(Ok(()))
        } else {
            Ok(())
        }
    }

    /// Nothing marks the end of a pipeline. But what comes before the client has seen a reply cannot be a new try.
    async fn await_rest_of_pipeline(&mut self) -> io::Result<()> {
        let left =
            LONGEST_REFUSAL.saturating_sub(self.refusing_since.get_or_insert_with(Instant::now).elapsed());
        let is_whole = self.input.is_empty() && self.parser.is_between_commands();
        if left.is_zero() {
            self.end(None);
        } else if !self.is_ending {
            match timeout(if is_whole { PIPELINE_GAP } else { left }, poll_fn(|cx| self.poll_read(cx))).await
            {
                Ok(read) => return read,
                Err(_) if is_whole => {}
                Err(_) => self.end(None),
            }
        }
        (self.conversation.refusing, self.refusing_since) = (None, None);
        Ok(())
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

    async fn transfer(&mut self, may_read: bool, slot: &Slot) -> io::Result<()> {
        let is_idle = self.input.is_empty()
            && self.parser.is_between_commands()
            && self.output.is_empty()
            && self.quota.is_free();
        let stuck_at = self.stalled_since + BODY_TIMEOUT;
        tokio::select! {
            biased;
            moved = poll_fn(|cx| self.poll_transfer(may_read, cx)) => moved?,
            () = slot.leave.cancelled() => {}
            () = sleep_until(stuck_at), if !is_idle => return Err(io::ErrorKind::TimedOut.into()),
        }
        if is_idle {
            self.stalled_since = Instant::now();
        }
        if self.stalled_since.elapsed() < BODY_TIMEOUT { Ok(()) } else { Err(io::ErrorKind::TimedOut.into()) }
    }

    fn poll_transfer(&mut self, may_read: bool, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if (!self.output.is_empty() || !self.is_flushed) && self.poll_write(cx)?.is_ready() {
            return Poll::Ready(Ok(()));
        }
        if may_read { self.poll_read(cx) } else { Poll::Pending }
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.input.reserve(BUFFER_BYTES);
        match ready!(poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.input)) {
            Ok(1..) => {}
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Poll::Ready(Err(error)),
            _ => self.end(None),
        }
        Poll::Ready(Ok(()))
    }

    /// Ready when some output has left, or the last of it.
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.output_peak = self.output_peak.max(self.output.len());
        let written = match &self.output[..] {
            [] => 0,
            output => ready!(Pin::new(&mut self.socket).poll_write(cx, output))?,
        };
        self.output.advance(written);
        self.is_flushed = Pin::new(&mut self.socket).poll_flush(cx)?.is_ready();
        if written > 0 || self.is_flushed { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    async fn close(&mut self) -> io::Result<u64> {
        self.socket.write_all(&self.output).await?;
        self.socket.shutdown().await?;
        tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await
    }
}

/// Replaces a buffer that a large message has grown, so that its length stays a fair count of its memory.
fn shrink(buffer: &mut BytesMut, peak: &mut usize) {
    if *peak > BUFFER_BYTES.max(2 * buffer.len()) {
        (*buffer, *peak) = (BytesMut::from(&buffer[..]), buffer.len());
    }
}
