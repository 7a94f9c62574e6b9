//! A connection's subscriptions, and the way of their messages into its output.
//!
//! Messages and commands take turns. A command waits for the messages that had come before it, and for no later ones.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use gmu_host::bus::{Delivery, Sort, Subscriber, Topic};
use gmu_host::security::{Denial, Grant, Role};

use super::Server;
use super::commands::await_bus;
use super::db::Client;
use super::fault::{CommandResult, Fault};
use super::reply::{Reply, RespVersion};
use super::scope::Scope;

/// Messages are copied into the output only up to here, so a large one takes no memory for each of its subscribers.
const OUTPUT_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Subscriptions {
    /// None while there are none.
    subscriber: Option<Subscriber>,
    /// That of its first subscription holds for all.
    scope: Scope,
    /// The messages that go before the next command.
    owed: usize,
    /// The rest of the payload of a message that is partly in the output.
    unwritten: Option<Bytes>,
    is_commands_turn: bool,
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.subscriber.is_none()
    }

    /// Of channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        let [channels, patterns, shard_channels] = [Sort::Channel, Sort::Pattern, Sort::ShardChannel]
            .map(|sort| self.subscriber.as_ref().map_or(0, |subscriber| subscriber.names(sort).len()));
        [channels - usize::from(self.is_monitor()), patterns, shard_channels]
    }

    pub fn is_monitor(&self) -> bool {
        self.subscriber.as_ref().is_some_and(|it| it.names(Sort::Channel).contains(&Topic::MONITOR.name))
    }

    /// Whether a token still allows them.
    pub fn check(&self, grant: Grant) -> Result<(), Denial> {
        match &self.subscriber {
            None => Ok(()),
            Some(_) if self.is_monitor() => grant.require_everywhere(Role::Admin),
            Some(_) => self.scope.check(grant),
        }
    }

    /// Gives the confirmations, once the other nodes know.
    pub async fn subscribe(
        &mut self,
        server: &Server,
        client: &Client,
        sort: Sort,
        names: &[Bytes],
    ) -> CommandResult<Vec<Reply>> {
        if self.is_empty() {
            self.scope = client.scope(server)?;
        }
        let topics = names
            .iter()
            .map(|name| self.scope.checked_topic(sort, name))
            .collect::<CommandResult<Vec<_>>>()?;
        await_bus(server).await?;
        let (bus, mut confirmations) = (&server.handle.services().bus, Vec::new());
        bus.check_room(names).map_err(Fault::err)?;
        for (topic, name) in topics.iter().zip(names) {
            self.subscriber.get_or_insert_with(|| Subscriber::new(bus.clone())).subscribe(topic);
            confirmations.push(self.confirmation(sort, "subscribe", Some(name.clone())));
        }
        tokio::join!(bus.confirm(), server.notifier.serve(&server.handle, names));
        Ok(confirmations)
    }

    /// From its reply on, the connection gets a line for each command of every node's clients.
    pub async fn monitor(&mut self, server: &Server, client: &Client) -> CommandResult {
        client.grant(server)?.require_everywhere(Role::Admin)?;
        await_bus(server).await?;
        let bus = &server.handle.services().bus;
        self.subscriber.get_or_insert_with(|| Subscriber::new(bus.clone())).subscribe(&Topic::MONITOR);
        bus.confirm().await;
        Ok(Reply::OK)
    }

    /// With no names, it ends all subscriptions of that sort.
    pub async fn unsubscribe(&mut self, server: &Server, sort: Sort, names: &[Bytes]) -> Vec<Reply> {
        let names = match (names, &self.subscriber) {
            ([], Some(subscriber)) => self.scope.own(subscriber.names(sort).iter().cloned()).collect(),
            _ => names.to_vec(),
        };
        let mut confirmations =
            Vec::from_iter(names.is_empty().then(|| self.confirmation(sort, "unsubscribe", None)));
        for name in names {
            self.subscriber.iter_mut().for_each(|it| it.unsubscribe(&self.scope.topic(sort, &name)));
            confirmations.push(self.confirmation(sort, "unsubscribe", Some(name)));
        }
        if !self.is_empty() {
            self.subscriber.take_if(|subscriber| subscriber.is_empty());
            server.handle.services().bus.confirm().await;
        }
        confirmations
    }

    /// Ends them all, with no confirmation.
    pub async fn reset(&mut self, server: &Server) {
        if !std::mem::take(self).is_empty() {
            server.handle.services().bus.confirm().await;
        }
    }

    fn confirmation(&self, sort: Sort, verb: &str, name: Option<Bytes>) -> Reply {
        let [channels, patterns, shard_channels] = self.counts();
        let count = if sort == Sort::ShardChannel { shard_channels } else { channels + patterns };
        Reply::Array(vec![format!("{}{verb}", prefix(sort)).into(), name.into(), count.into()])
    }

    /// Whether it has fallen too far behind, so that the connection must end.
    pub fn is_dropped(&self) -> bool {
        self.subscriber.as_ref().is_some_and(Subscriber::is_dropped)
    }

    /// Whether a message is partly in the output, so that nothing else may go there.
    pub fn is_within_message(&self) -> bool {
        self.unwritten.is_some()
    }

    /// Whether messages must go before the next command.
    pub fn is_owing(&self) -> bool {
        self.owed > 0
    }

    /// Returns when it has been dropped, or when it has a message and those are wanted.
    pub async fn news(&self, wants_messages: bool) {
        let Some(subscriber) = &self.subscriber else { return std::future::pending().await };
        while !(subscriber.is_dropped() || wants_messages && subscriber.unread() > 0) {
            subscriber.changed().await;
        }
    }

    /// Moves messages into the output, as far as there is room. `has_command` says whether one waits for its turn.
    pub fn deliver(&mut self, has_command: bool, resp_version: RespVersion, output: &mut BytesMut) {
        let Some(subscriber) = &self.subscriber else { return };
        if self.owed == 0 && !self.is_commands_turn {
            (self.owed, self.is_commands_turn) = (subscriber.unread(), has_command);
        }
        self.is_commands_turn &= has_command;
        while self.owed > 0 && output.len() < OUTPUT_BYTES {
            if self.unwritten.is_none() {
                let first = self.subscriber.as_ref().and_then(Subscriber::first);
                self.unwritten = first.map(|delivery| write_head(delivery, resp_version, output));
            }
            self.write_payload(OUTPUT_BYTES, output);
        }
    }

    /// Completes the message that is partly in the output, so that a reply can follow.
    pub fn make_way(&mut self, output: &mut BytesMut) {
        self.is_commands_turn = false;
        if self.unwritten.is_some() {
            self.write_payload(usize::MAX, output);
        }
    }

    /// Moves on to the next message if that completes this one, or if this one is passed over.
    fn write_payload(&mut self, most_bytes: usize, output: &mut BytesMut) {
        if let Some(payload) = &mut self.unwritten {
            output.put(payload.take(most_bytes));
            if !payload.is_empty() {
                return;
            }
            output.put_slice(b"\r\n");
        }
        (self.unwritten, self.owed) = (None, self.owed - 1);
        self.subscriber.iter().for_each(Subscriber::advance);
    }
}

/// Writes an array as a push, which RESP3 marks as such.
pub fn write_push(array: &Reply, resp_version: RespVersion, output: &mut BytesMut) {
    let start = output.len();
    array.encode(resp_version, output);
    output[start] = push_marker(resp_version);
}

/// Writes all that comes before a message's payload, and gives that.
fn write_head(
    Delivery { pattern, message }: Delivery,
    resp_version: RespVersion,
    output: &mut BytesMut,
) -> Bytes {
    if message.channel == Topic::MONITOR {
        output.put_u8(b'+');
        return message.payload.clone();
    }
    let (count, kind) = match (&pattern, message.channel.sort) {
        (Some(_), _) => (b'4', "pmessage"),
        (None, Sort::ShardChannel) => (b'3', "smessage"),
        (None, _) => (b'3', "message"),
    };
    output.put_slice(&[push_marker(resp_version), count, b'\r', b'\n']);
    // A name begins with the byte of its scope.
    let names = pattern.iter().chain([&message.channel.name]).map(|name| name.slice(1..));
    for word in [kind.into()].into_iter().chain(names) {
        Reply::Bulk(word).encode(resp_version, output);
    }
    for part in ["$", itoa::Buffer::new().format(message.payload.len()), "\r\n"] {
        output.put_slice(part.as_bytes());
    }
    message.payload.clone()
}

fn push_marker(resp_version: RespVersion) -> u8 {
    if resp_version == RespVersion::Resp3 { b'>' } else { b'*' }
}

fn prefix(sort: Sort) -> &'static str {
    match sort {
        Sort::Pattern => "p",
        Sort::ShardChannel => "s",
        _ => "",
    }
}
