//! Moves one connection's bytes, within its bounds.
//!
//! It reads on while replies wait, because many clients send a whole pipeline before they read anything.
//! Such a pipeline is kept in its smaller form: as replies if those are smaller than their commands, and else as
//! commands.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures::FutureExt;
use futures::future::{Either, OptionFuture, select};
use gmu_engine::Error;
use gmu_host::Metrics;
use gmu_host::listen::BODY_TIMEOUT;
use gmu_host::security::Wire;
use gmu_transport::Stream;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::io::poll_read_buf;

use super::Server;
use super::conversation::Conversation;
use super::departure::Departure;
use super::fault::Fault;
use super::limits::{BLOCK_COMMANDS, BULK_BLOCK_BYTES, BULK_COMMAND_TIME, BULK_LOAD_COMMANDS, MESSAGE_BYTES};
use super::parser::{Parser, Words, size_of_words};
use super::quota::MemoryQuota;
use super::slots::Slot;

const BUFFER_BYTES: usize = 8 << 10;
/// With this much output unsent, the client is not reading.
const BACKED_UP_BYTES: usize = 256 << 10;
/// What a pipeline leaves of the node's memory for requests, so that its own next replies fit.
const SPARE_BYTES: usize = 1 << 20;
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
    closing_error: Option<Fault>,
    /// Since when it has held something without finishing a command.
    stalled_since: Instant,
    /// Since when it has held back a `TRYAGAIN`.
    refusing_since: Option<Instant>,
    departure: Departure,
    metrics: Arc<Metrics>,
    /// The most that it holds of a pipeline. Commands may take half of that.
    pipeline_bytes: usize,
    /// The last replies were larger than their commands.
    do_replies_grow: bool,
    /// The last transaction was [part of a bulk load](BULK_LOAD_COMMANDS).
    is_bulk_loading: bool,
}

pub async fn serve(socket: TcpStream, server: Arc<Server>, slot: Arc<Slot>) {
    if let Some(Ok((socket, wire))) =
        slot.leave.run_until_cancelled(server.handle.services().security.accept_client(socket)).await
    {
        converse(socket, wire, &server, &slot).await;
    }
    server.slots.give_back(&slot);
}

async fn converse(socket: Stream, wire: Wire, server: &Arc<Server>, slot: &Arc<Slot>) {
    let mut connection = Connection {
        socket,
        conversation: Conversation::new(server.clone(), slot.clone()),
        quota: MemoryQuota::new(server.handle.clone()),
        input: BytesMut::new(),
        parser: Parser::default(),
        pending: VecDeque::new(),
        output: BytesMut::new(),
        input_peak: 0,
        output_peak: 0,
        is_flushed: true,
        is_ending: false,
        closing_error: None,
        stalled_since: Instant::now(),
        refusing_since: None,
        departure: Departure::default(),
        metrics: server.handle.services().metrics.clone(),
        pipeline_bytes: server.handle.services().budget.request_bytes as usize - SPARE_BYTES,
        do_replies_grow: false,
        is_bulk_loading: false,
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
            if std::mem::take(&mut self.is_bulk_loading) {
                self.gather_bulk()?;
            }
            self.parse();
            self.deliver()?;
            shrink(&mut self.input, &mut self.input_peak);
            shrink(&mut self.output, &mut self.output_peak);
            let (held_bytes, is_blocked) = (self.held_bytes(), self.conversation.blocked.is_some());
            let has_room = self.quota.hold(held_bytes);
            let may_go_on = self.output.is_empty() || (has_room.is_ok() && self.may_add_replies(held_bytes));
            if is_blocked && (self.is_ending || self.departure.has_begun()) {
                let closing_error = self.closing_error.take();
                self.abandon(closing_error);
            } else if may_go_on
                && !self.pending.is_empty()
                && !is_blocked
                && !self.conversation.subscriptions.is_owing()
            {
                self.answer().await?;
            } else if may_go_on && self.conversation.refusing.is_some() {
                self.await_rest_of_pipeline().await?;
            } else if self.pending.is_empty()
                && let Some(fault) = self.closing_error.take()
            {
                self.conversation.subscriptions.make_way(&mut self.output);
                self.conversation.say(fault.into(), &mut self.output);
            } else if self.output.is_empty() && self.is_ending {
                break;
            } else if self.pending.is_empty()
                && !self.quota.is_free()
                && !self.is_ending
                && let Err(denial) = self.conversation.check_token()
            {
                self.end(Some(denial.into()));
            } else if let (true, Err(error)) = (self.output.is_empty(), &has_room) {
                self.end(Some(error.clone().into()));
            } else {
                // A blocked connection must reach the end of its input, to notice that its client has left.
                let wants_input = is_blocked || self.input.len() < self.pipeline_bytes / 2;
                let may_read =
                    has_room.is_ok() && wants_input && !self.is_ending && !self.departure.has_begun();
                self.transfer(may_read, slot).await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    fn parse(&mut self) {
        while self.pending.len() < BLOCK_COMMANDS && self.parse_one().is_some() {}
    }

    /// Gives the size of the command, if a whole one has arrived.
    fn parse_one(&mut self) -> Option<usize> {
        self.input_peak = self.input_peak.max(self.input.len());
        match self.parser.next(&mut self.input) {
            Ok(Some(words)) => {
                let bytes = size_of_words(&words);
                self.pending.push_back(words);
                return Some(bytes);
            }
            Ok(None) if self.departure.has_begun() && !self.is_ending => self.end(None),
            Ok(None) => {}
            Err(cause) => self.end(Some(Fault::err(format_args!("Protocol error: {cause}")))),
        }
        None
    }

    /// Takes in what has arrived of a bulk load, and never waits for more. A commit's fixed cost, with its sync and its
    /// messages, is then shared by many more commands.
    fn gather_bulk(&mut self) -> io::Result<()> {
        if self.quota.hold(self.held_bytes() + BULK_BLOCK_BYTES).is_err() {
            return Ok(());
        }
        let mut bytes = 0;
        while bytes < BULK_BLOCK_BYTES {
            match self.parse_one() {
                Some(size) => bytes += size,
                None if self.is_ending || self.input.len() + self.parser.held_bytes() > BUFFER_BYTES => break,
                None if poll_fn(|cx| self.poll_read(cx)).now_or_never().transpose()?.is_none() => break,
                None => {}
            }
        }
        Ok(())
    }

    fn may_add_replies(&self, held_bytes: usize) -> bool {
        let is_better_answered = !self.do_replies_grow || self.input.len() >= self.pipeline_bytes / 2;
        self.output.len() < BACKED_UP_BYTES
            || is_better_answered && self.output.len() < MESSAGE_BYTES && held_bytes < self.pipeline_bytes
    }

    /// Fails if the client has been dropped for reading its messages too slowly.
    fn deliver(&mut self) -> io::Result<()> {
        if !self.conversation.is_listening() || self.is_ending && self.pending.is_empty() {
            return Ok(());
        } else if self.conversation.subscriptions.is_dropped() {
            return Err(io::ErrorKind::QuotaExceeded.into());
        } else if let Err(denial) = self.conversation.check_token() {
            self.abandon(Some(denial.into()));
            return Ok(());
        }
        let before = self.output.len();
        self.conversation.deliver(!self.pending.is_empty(), &mut self.output);
        if self.output.len() > before {
            self.stalled_since = Instant::now();
        }
        Ok(())
    }

    async fn answer(&mut self) -> io::Result<()> {
        let (is_blocking, sizes_before) =
            (self.conversation.blocked.is_some(), self.pending_bytes() + self.output.len());
        let (count, began) = (self.pending.len(), Instant::now());
        let flow = {
            let answer = pin!(self.conversation.answer(&mut self.pending, &mut self.output, &mut self.quota));
            let watch = pin!(self.departure.watch(&mut self.socket, &mut self.input, is_blocking));
            match select(answer, watch).await {
                Either::Left((flow, _)) => Some(flow),
                Either::Right((gone, _)) => gone.map(|()| None)?,
            }
        };
        self.do_replies_grow = self.pending_bytes() + self.output.len() > sizes_before;
        self.is_bulk_loading = count >= BULK_LOAD_COMMANDS
            && self.pending.is_empty()
            && !self.do_replies_grow
            && began.elapsed() < BULK_COMMAND_TIME * count as u32;
        match flow {
            Some(ControlFlow::Continue(())) => {}
            Some(ControlFlow::Break(())) => self.abandon(None),
            // Libraries end a wait by closing their sending side, and would report any reply as an error.
            None if is_blocking => self.abandon(None),
            // The client has given up, and may send the command again elsewhere. It must not begin to commit here.
            None => self.abandon(Some(Error::Unknown.into())),
        }
        if self.conversation.should_move() && self.has_nothing_more()? {
            // The end then leaves in the reply's last packet, so a pool finds it before it sends another command.
            #[cfg(target_os = "linux")]
            socket2::SockRef::from(self.socket.tcp()).set_tcp_cork(true)?;

            self.metrics.clients.moved_connections.inc();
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

    fn has_nothing_more(&mut self) -> io::Result<bool> {
        poll_fn(|cx| self.poll_read(cx)).now_or_never().transpose()?;
        Ok(self.pending.is_empty()
            && self.input.is_empty()
            && self.parser.is_between_commands()
            && !self.is_ending)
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

    fn end(&mut self, closing_error: Option<Fault>) {
        (self.input, self.parser, self.is_ending, self.closing_error) =
            (BytesMut::new(), Parser::default(), true, closing_error);
    }

    /// Ends without answering the commands that it has read.
    fn abandon(&mut self, closing_error: Option<Fault>) {
        self.conversation.blocked = None;
        self.pending.clear();
        self.end(closing_error);
    }

    fn pending_bytes(&self) -> usize {
        self.pending.iter().map(|words| size_of_words(words)).sum()
    }

    fn held_bytes(&self) -> usize {
        self.input.len()
            + self.parser.held_bytes()
            + self.pending_bytes()
            + self.conversation.held_bytes()
            + self.output.len()
    }

    /// Waits for the socket, a message, an invalidation, or the time to try a blocking command, which it then does.
    async fn transfer(&mut self, may_read: bool, slot: &Slot) -> io::Result<()> {
        let is_between = self.input.is_empty() && self.parser.is_between_commands() && self.quota.is_free();
        let is_idle = self.output.is_empty() && (is_between || self.conversation.blocked.is_some());
        if is_idle {
            self.conversation.answered = 0;
        }
        let (stuck_at, wants_messages) = (self.stalled_since + BODY_TIMEOUT, self.output.is_empty());
        let invalidations = self.conversation.news(wants_messages);
        let (mut blocked, subscriptions) =
            (self.conversation.blocked.take(), std::mem::take(&mut self.conversation.subscriptions));
        // The socket comes first, so that nothing is taken for a client that is known to have left.
        let is_due = tokio::select! {
            biased;
            moved = poll_fn(|cx| self.poll_transfer(may_read, cx)) => moved.map(|()| false),
            () = slot.leave.cancelled() => Ok(false),
            Some(()) = OptionFuture::from(blocked.as_mut().map(|blocked| blocked.due())) => Ok(true),
            () = subscriptions.news(wants_messages) => Ok(false),
            () = invalidations.arrival(slot), if !self.is_ending => Ok(false),
            () = sleep_until(stuck_at), if !is_idle => Err(io::ErrorKind::TimedOut.into()),
        };
        (self.conversation.blocked, self.conversation.subscriptions) = (blocked, subscriptions);
        if is_due? {
            return Box::pin(self.answer()).await;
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
        let socket = Pin::new(&mut self.socket);
        let read = if self.input.is_empty() && self.parser.is_between_commands() {
            // So that an idle connection holds no buffer.
            let mut room = [MaybeUninit::uninit(); BUFFER_BYTES];
            let mut buffer = ReadBuf::uninit(&mut room);
            let read = ready!(socket.poll_read(cx, &mut buffer));
            self.input.extend_from_slice(buffer.filled());
            read.map(|()| buffer.filled().len())
        } else {
            self.input.reserve(BUFFER_BYTES);
            ready!(poll_read_buf(socket, cx, &mut self.input))
        };
        match read {
            Ok(bytes @ 1..) => self.metrics.clients.redis_bytes[0].inc_by(bytes as u64),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Poll::Ready(Err(error)),
            _ => self.departure.note_end_of_input(),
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
        self.metrics.clients.redis_bytes[1].inc_by(written as u64);
        self.is_flushed = Pin::new(&mut self.socket).poll_flush(cx)?.is_ready();
        if written > 0 || self.is_flushed { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    async fn close(&mut self) -> io::Result<u64> {
        self.conversation.blocked = None;
        std::mem::take(&mut self.conversation.subscriptions).make_way(&mut self.output);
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
