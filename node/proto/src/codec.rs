//! Protocol Buffers, with a bound on what a message can grow to when it is decoded.

use std::marker::PhantomData;

use bytes::Buf;
use prost::{
    DecodeError, Message,
    encoding::{DecodeContext, decode_key, skip_field},
};
use tonic::{
    Status,
    codec::{DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use crate::MAX_REQUEST_ITEMS;

/// Leaves room for a message's fields that do not repeat.
const MAX_FIELDS: usize = MAX_REQUEST_ITEMS + 16;

/// Sends `T` and receives `U`.
pub(crate) struct Codec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Message + 'static, U: Message + Default + 'static> tonic::codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<T: Message, U> Encoder for Codec<T, U> {
    type Item = T;
    type Error = Status;

    fn encode(&mut self, message: T, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.reserve(message.encoded_len());
        message.encode(buffer).map_err(|cause| Status::internal(cause.to_string()))
    }
}

impl<T, U: Message + Default> Decoder for Codec<T, U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        let encoded = buffer.copy_to_bytes(buffer.remaining());
        check_field_count(&encoded)?;
        U::decode(encoded).map(Some).map_err(malformed)
    }
}

/// An empty item takes two bytes on the wire and dozens in memory, so a limit on bytes is not enough.
/// Only the outermost message has lists of such items.
fn check_field_count(mut encoded: &[u8]) -> Result<(), Status> {
    for _ in 0..=MAX_FIELDS {
        if encoded.is_empty() {
            return Ok(());
        }
        let (tag, wire_type) = decode_key(&mut encoded).map_err(malformed)?;
        skip_field(wire_type, tag, &mut encoded, DecodeContext::default()).map_err(malformed)?;
    }
    Err(Status::out_of_range(format!("the message has more than {MAX_REQUEST_ITEMS} items; split it")))
}

fn malformed(cause: DecodeError) -> Status {
    Status::invalid_argument(cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::MultiGetRequest;

    #[test]
    fn only_a_message_with_too_many_items_is_refused() {
        let encoded = |keys| MultiGetRequest { keys, freshness: 1, session: vec![1] }.encode_to_vec();
        assert!(check_field_count(&encoded(vec![Vec::new(); MAX_REQUEST_ITEMS])).is_ok());
        let refusal = check_field_count(&encoded(vec![Vec::new(); 2 * MAX_REQUEST_ITEMS])).unwrap_err();
        assert_eq!(refusal.code(), tonic::Code::OutOfRange);
    }
}
