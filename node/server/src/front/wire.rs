//! Between the messages of the client API and the engine's types.

use bytes::Bytes;
use gmu_collections::form::{kind_of, type_of};
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_engine::{
    Condition, Conditional, Deadline, Error, Freshness, Key, Operation, Stored, Test, TransactionId, Value,
    VersionId,
};
use gmu_proto::v1::attributes::Expiry;
use gmu_proto::v1::condition;
use gmu_proto::v1::operation::Kind;
use gmu_proto::{form, v1};
use gmu_runtime::clock;

use super::{Caller, Failure};

pub(crate) fn freshness(number: i32) -> Result<Freshness, Failure> {
    match v1::Freshness::try_from(number) {
        Ok(v1::Freshness::Fresh) => Ok(Freshness::Fresh),
        Ok(v1::Freshness::Cached) => Ok(Freshness::Cached),
        Err(_) => Err(Failure::bad_request(format!("{number} is not a freshness"))),
    }
}

pub(crate) fn id(id: v1::TransactionId, caller: Caller) -> Result<TransactionId, Failure> {
    let near = (!id.near.is_empty()).then(|| Key::new(&id.near)).transpose()?;
    Ok(TransactionId::new(&id.name, id.sequence, near.as_ref())?.in_database(caller.database))
}

/// Takes the conditions and branches, and leaves the rest.
pub(crate) fn conditional(request: v1::TxnRequest, caller: Caller) -> Result<Conditional, Failure> {
    Ok(Conditional {
        conditions: request
            .conditions
            .into_iter()
            .map(|it| condition(it, caller))
            .collect::<Result<_, _>>()?,
        then: request.then.into_iter().map(|it| operation(it, caller)).collect::<Result<_, _>>()?,
        otherwise: request.otherwise.into_iter().map(|it| operation(it, caller)).collect::<Result<_, _>>()?,
    })
}

pub(crate) fn value(bytes: impl Into<Bytes>, attributes: Option<v1::Attributes>) -> Result<Value, Failure> {
    let (bytes, attributes) = (bytes.into(), attributes.unwrap_or_default());
    let r#type = v1::Type::try_from(attributes.r#type)
        .map_err(|_| Failure::bad_request(format!("{} is not a type", attributes.r#type)))?;
    if r#type != v1::Type::String && bytes.len() > MAX_VALUE_BYTES + form::PART_SLACK_BYTES {
        return Err(Error::ValueTooLarge(bytes.len()).into());
    }
    form::check(r#type, &bytes).map_err(Failure::bad_request)?;
    let deadline = match attributes.expiry {
        Some(Expiry::TtlMillis(0)) => return Err(Failure::bad_request("a ttl must be above zero")),
        Some(Expiry::TtlMillis(ttl)) => Some(Deadline::at(ttl.saturating_add(clock::unix_micros() / 1000))),
        Some(Expiry::ExpiresUnixMillis(millis)) => Some(Deadline::at(millis)),
        None => None,
    };
    Ok(Value { bytes, kind: kind_of(r#type), deadline })
}

/// For a value as clients see it, and never for a header.
pub(crate) fn stored(Stored { value, version }: Stored) -> v1::Stored {
    let (r#type, expires_unix_millis) =
        (type_of(value.kind).into(), value.deadline.map(Deadline::unix_millis));
    v1::Stored { value: value.bytes, version: version.0, r#type, expires_unix_millis, more: false }
}

pub(crate) fn reads(reads: Vec<Option<Stored>>) -> Vec<v1::Read> {
    reads.into_iter().map(|read| v1::Read { stored: read.map(stored) }).collect()
}

fn condition(condition: v1::Condition, caller: Caller) -> Result<Condition, Failure> {
    let versions = |list: condition::Versions| list.versions.into_iter().map(VersionId).collect();
    let test = match condition.test.ok_or_else(|| Failure::bad_request("a condition has no test"))? {
        condition::Test::Exists(true) => Test::Exists,
        condition::Test::Exists(false) => Test::Absent,
        condition::Test::VersionIn(list) => Test::VersionIn(versions(list)),
        condition::Test::VersionNotIn(list) => Test::VersionNotIn(versions(list)),
        condition::Test::Value(value) => Test::Value(value.into()),
    };
    Ok(Condition { key: caller.key(&condition.key)?, test })
}

fn operation(operation: v1::Operation, caller: Caller) -> Result<Operation, Failure> {
    Ok(
        match operation
            .kind
            .ok_or_else(|| Failure::bad_request("an operation is not a get, put, delete or append"))?
        {
            Kind::Get(key) => Operation::Get(caller.key(&key)?),
            Kind::Put(put) => Operation::Put(caller.key(&put.key)?, value(put.value, put.attributes)?),
            Kind::Append(put) => match value(put.value, put.attributes)? {
                Value { kind: gmu_engine::Kind::String, .. } => {
                    return Err(Failure::bad_request("an append needs the type of its collection"));
                }
                value => Operation::Append(caller.key(&put.key)?, value),
            },
            Kind::Delete(key) => Operation::Delete(caller.key(&key)?),
        },
    )
}
