//! Bitmaps: strings that are read as bits. Bit 0 is the highest bit of the first byte.

pub mod fields;

use std::ops::RangeInclusive;

use bytes::Bytes;
use gmu_engine::{Kind, Value};

use super::strings::bytes_or_empty;
use super::upper;
use crate::db::{Db, check_length, of_kind};
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{integer, parse_integer};

const BAD_OFFSET: Fault = Fault::error_reply("ERR bit offset is not an integer or out of range");

/// As in Redis, an offset has 32 bits. Only a write must keep within the limit of a value.
fn offset(word: &[u8], unit: u32) -> CommandResult<usize> {
    let count = parse_integer(word).and_then(|count| u32::try_from(count).ok());
    count.and_then(|count| count.checked_mul(unit)).map(|offset| offset as usize).ok_or(BAD_OFFSET)
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// The bits past the end are clear.
fn bit_at(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn put_bit(bytes: &mut [u8], offset: usize, bit: bool) {
    let byte = &mut bytes[offset / 8];
    *byte = if bit { *byte | mask(offset) } else { *byte & !mask(offset) };
}

/// A copy that has at least this many bits.
fn padded(bytes: &[u8], bits: usize) -> CommandResult<Vec<u8>> {
    let length = bytes.len().max(bits.div_ceil(8));
    check_length(length)?;
    let mut copy = Vec::with_capacity(length);
    copy.extend_from_slice(bytes);
    copy.resize(length, 0);
    Ok(copy)
}

pub async fn get(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let offset = offset(&arguments[1], 1)?;
    Ok(bit_at(&bytes_or_empty(db, &db.key(&arguments[0])?).await?, offset).into())
}

pub async fn set(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (key, offset) = (db.key(&arguments[0])?, offset(&arguments[1], 1)?);
    let bit = match &arguments[2][..] {
        b"0" => false,
        b"1" => true,
        _ => return Err(Fault::err("bit is not an integer or out of range")),
    };
    let old = db.get_a(Kind::String, &key).await?.unwrap_or_default();
    let old_bit = bit_at(&old.bytes, offset);
    if bit != old_bit || offset / 8 >= old.bytes.len() {
        let mut bytes = padded(&old.bytes, offset + 1)?;
        put_bit(&mut bytes, offset, bit);
        db.put(key, Value { bytes: bytes.into(), ..old })?;
    }
    Ok(old_bit.into())
}

/// How many bits an index stands for.
fn unit(word: Option<&Bytes>) -> CommandResult<i64> {
    match word.map(|word| upper(word)).as_deref() {
        None | Some(b"BYTE") => Ok(8),
        Some(b"BIT") => Ok(1),
        Some(_) => Err(SYNTAX),
    }
}

/// The offsets from one index to another, if there are any. A negative index counts from the end.
fn span(bytes: &[u8], [first, last]: [i64; 2], unit: i64) -> Option<RangeInclusive<usize>> {
    let len = bytes.len() as i64 * 8 / unit;
    let place = |index: i64| if index < 0 { (index + len).max(0) } else { index };
    let (first, last) = (place(first), place(last).min(len - 1));
    (first <= last).then(|| (first * unit) as usize..=((last + 1) * unit - 1) as usize)
}

/// Each byte of a span with its place, and with only those bits set that lie in the span and equal `bit`.
fn matches(bytes: &[u8], span: RangeInclusive<usize>, bit: bool) -> impl Iterator<Item = (usize, u8)> {
    let (first, last) = span.into_inner();
    (first / 8..last / 8 + 1).map(move |place| {
        let from = if place == first / 8 { u8::MAX >> (first % 8) } else { u8::MAX };
        let to = if place == last / 8 { u8::MAX << (7 - last % 8) } else { u8::MAX };
        (place, from & to & if bit { bytes[place] } else { !bytes[place] })
    })
}

pub async fn count(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let Some(Value { bytes, .. }) = db.get_a(Kind::String, &db.key(&arguments[0])?).await? else {
        return Ok(0i64.into());
    };
    let span = match &arguments[1..] {
        [] => span(&bytes, [0, -1], 8),
        [first, last, rest @ ..] if rest.len() <= 1 => match [integer(first)?, integer(last)?] {
            [first, last] if last < first && first < 0 => None,
            indexes => span(&bytes, indexes, unit(rest.first())?),
        },
        _ => return Err(SYNTAX),
    };
    let ones =
        span.map(|span| matches(&bytes, span, true).map(|(_, byte)| u64::from(byte.count_ones())).sum());
    Ok(ones.unwrap_or(0u64).into())
}

pub async fn position(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let bit = match integer(&arguments[1])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Fault::err("The bit argument must be 1 or 0.")),
    };
    let Some(Value { bytes, .. }) = db.get_a(Kind::String, &db.key(&arguments[0])?).await? else {
        return Ok((-i64::from(bit)).into());
    };
    if arguments.len() > 5 {
        return Err(SYNTAX);
    }
    let index = |place: usize| arguments.get(place).map(|word| integer(word)).transpose();
    let (first, unit, last) = (index(2)?, unit(arguments.get(4))?, index(3)?);
    let found = span(&bytes, [first.unwrap_or(0), last.unwrap_or(-1)], unit).and_then(|span| {
        let inside = matches(&bytes, span, bit).find(|&(_, byte)| byte != 0);
        // With no end given, the search goes on into the clear bits after the string.
        let after = (!bit && last.is_none()).then_some(bytes.len() * 8);
        inside.map(|(place, byte)| place * 8 + byte.leading_zeros() as usize).or(after)
    });
    Ok(found.map_or(-1, |offset| offset as i64).into())
}

/// BITOP. A shorter string counts as padded with zeros.
pub async fn combine(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let operate: fn(&mut [u8], &[u8]) = match &upper(&arguments[0])[..] {
        b"AND" => |result, other| result.iter_mut().zip(other).for_each(|(a, b)| *a &= b),
        b"OR" => |result, other| result.iter_mut().zip(other).for_each(|(a, b)| *a |= b),
        b"XOR" => |result, other| result.iter_mut().zip(other).for_each(|(a, b)| *a ^= b),
        b"NOT" if arguments.len() > 3 => {
            return Err(Fault::err("BITOP NOT must be called with a single source key."));
        }
        b"NOT" => |result, other| result.iter_mut().zip(other).for_each(|(a, b)| *a = !b),
        _ => return Err(SYNTAX),
    };
    let (target, sources) = (db.key(&arguments[1])?, db.keys(&arguments[2..])?);
    let stored = db.tx.get_many(&sources).await?.into_iter();
    let sources =
        stored.map(|it| Ok(of_kind(Kind::String, it.map(|it| it.value))?.unwrap_or_default().bytes));
    let sources: Vec<Bytes> = sources.collect::<CommandResult<_>>()?;
    let lengths = sources.iter().map(Bytes::len);
    let (shortest, longest) = (lengths.clone().min().unwrap_or(0), lengths.max().unwrap_or(0));
    let mut result = vec![0; longest];
    if arguments[0].eq_ignore_ascii_case(b"AND") {
        result[..shortest].fill(u8::MAX);
    }
    sources.iter().for_each(|source| operate(&mut result, source));
    if longest > 0 {
        db.put(target, result.into())?;
    } else if db.get(&target).await?.is_some() {
        db.delete(target)?;
    }
    Ok(longest.into())
}
