//! The messages that a block has published. They leave after its commit, and those of a failed attempt never do.

use bytes::{Bytes, BytesMut};
use gmu_host::bus::{Bus, Sort, Topic};

use super::fault::{CommandResult, Fault};
use super::limits::{ITEM_BYTES, MESSAGE_BYTES};
use super::parser::Parser;
use super::reply::{Reply, RespVersion};

const TOO_MUCH: Fault =
    Fault::Limit("ERR the messages have over 32 MiB, so nothing was written or published");

#[derive(Default)]
pub struct Outgoing {
    messages: Vec<(Topic, Bytes)>,
    bytes: usize,
}

impl Outgoing {
    pub fn push(&mut self, channel: Topic, payload: Bytes) -> CommandResult<()> {
        self.bytes += 2 * ITEM_BYTES + channel.name.len() + payload.len();
        self.messages.push((channel, payload));
        if self.bytes <= MESSAGE_BYTES { Ok(()) } else { Err(TOO_MUCH) }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn send(self, bus: &Bus) {
        for (channel, payload) in self.messages {
            bus.publish(channel, payload);
        }
    }

    /// As the commands that would publish them, in RESP. That is how a round hands them to their client's node, so
    /// the form is part of cluster version 2. None if there are none.
    pub fn encode(self) -> Option<Bytes> {
        let mut encoded = BytesMut::new();
        for (channel, payload) in self.messages {
            let command = if channel.sort == Sort::ShardChannel { "spublish" } else { "publish" };
            Reply::from_iter([command.into(), channel.name, payload])
                .encode(RespVersion::Resp2, &mut encoded);
        }
        (!encoded.is_empty()).then(|| encoded.freeze())
    }

    pub fn decode(encoded: &[u8]) -> Self {
        let (mut input, mut parser, mut messages) = (BytesMut::from(encoded), Parser::default(), Vec::new());
        while let Ok(Some(words)) = parser.next(&mut input)
            && let Ok([command, name, payload]) = <[Bytes; 3]>::try_from(words)
        {
            let sort = if command == "spublish" { Sort::ShardChannel } else { Sort::Channel };
            messages.push((Topic { sort, name }, payload));
        }
        Self { messages, bytes: encoded.len() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_have_the_bytes_of_version_2() {
        let messages = [(Sort::Channel, "a", "1\r\n"), (Sort::ShardChannel, "", "")]
            .map(|(sort, name, payload)| (Topic { sort, name: name.into() }, Bytes::from(payload)));
        let bytes =
            "*3\r\n$7\r\npublish\r\n$1\r\na\r\n$3\r\n1\r\n\r\n*3\r\n$8\r\nspublish\r\n$0\r\n\r\n$0\r\n\r\n";
        assert_eq!(Outgoing { messages: messages.to_vec(), bytes: 0 }.encode().unwrap(), bytes);
        assert_eq!(Outgoing::decode(bytes.as_bytes()).messages, messages);
    }
}
