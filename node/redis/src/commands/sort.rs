//! SORT and SORT_RO.

use std::slice;

use bytes::Bytes;
use gmu_collections::{Collection, End, Hash, List, Set, SortedSet};
use gmu_engine::Kind;

use super::sets::in_usual_order;
use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, REPLY_TOO_LARGE, SYNTAX};
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES};
use crate::numbers::{integer, parse_loose_double};

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    /// A BY pattern without a star was given.
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
    is_descending: bool,
    is_alphabetic: bool,
    target: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(mut words: &'a [Bytes], may_store: bool) -> CommandResult<Self> {
        let mut options = Self::default();
        while let Some(option) = words.split_off_first() {
            match &upper(option)[..] {
                b"ASC" => options.is_descending = false,
                b"DESC" => options.is_descending = true,
                b"ALPHA" => options.is_alphabetic = true,
                b"LIMIT" if let Some([offset, count]) = words.split_off(..2) => {
                    (options.offset, options.count) =
                        (integer(offset)?.max(0) as usize, integer(count)?.try_into().ok())
                }
                b"STORE" if may_store => options.target = Some(words.split_off_first().ok_or(SYNTAX)?),
                b"BY" if let Some(pattern) = words.split_off_first() => {
                    options.by = Some(pattern);
                    options.keeps_order |= !pattern.contains(&b'*');
                }
                b"GET" => options.gets.push(words.split_off_first().ok_or(SYNTAX)?),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }

    async fn sorted(&self, db: &mut Db, elements: Vec<Bytes>) -> CommandResult<Vec<Bytes>> {
        let weights = look_up(db, self.by.unwrap_or(b"#"), &elements).await?;
        if self.is_alphabetic {
            let mut weighted = Vec::from_iter(weights.into_iter().zip(elements));
            weighted.sort_by(|(a, _), (b, _)| if self.is_descending { b.cmp(a) } else { a.cmp(b) });
            return Ok(weighted.into_iter().map(|(_, element)| element).collect());
        }
        // Adding zero makes minus zero a plain one.
        let number = |weight: Option<Bytes>| Some(parse_loose_double(&weight.unwrap_or_default())? + 0.0);
        let numbers = weights.into_iter().map(number).collect::<Option<Vec<f64>>>();
        let numbers =
            numbers.ok_or(Fault::error_reply("ERR One or more scores can't be converted into double"))?;
        let mut weighted = Vec::from_iter(numbers.into_iter().zip(elements));
        weighted.sort_unstable_by(|(x, a), (y, b)| x.total_cmp(y).then_with(|| a.cmp(b)));
        Ok(self.end().first(weighted.into_iter().map(|(_, element)| element).collect()))
    }

    fn end(&self) -> End {
        if self.is_descending { End::Last } else { End::First }
    }

    /// The elements that LIMIT leaves, in their order. If that is the stored one, it reads no others.
    async fn elements(&self, db: &mut Db, word: &[u8]) -> CommandResult<Vec<Bytes>> {
        let (key, value, end) = (db.key(word)?, db.get(&db.key(word)?).await?, self.end());
        let count = self.count.unwrap_or(usize::MAX);
        let limited = |len| end.of(end.without(0..len, self.offset as u64), count as u64);
        let ranks = |len| if self.keeps_order { limited(len) } else { 0..len };
        let (mut elements, kind) = match value.as_ref().map_or(Kind::List, |value| value.kind) {
            Kind::Set => (in_usual_order(Set::open(key, value)?.slice(db, 0..u64::MAX).await?), Kind::Set),
            Kind::SortedSet => {
                let set = SortedSet::open(key, value)?;
                (
                    set.slice(db, ranks(set.len())).await?.into_iter().map(|(it, _)| it).collect(),
                    Kind::SortedSet,
                )
            }
            _ => {
                let list = List::open(key, value)?;
                (list.slice(db, ranks(list.len())).await?, Kind::List)
            }
        };
        if !self.keeps_order {
            elements = self.sorted(db, elements).await?;
        } else if kind == Kind::Set {
            // A set has no order to keep, and a stored result should not depend on chance.
            elements.sort_unstable();
            elements = end.first(elements);
        } else {
            return Ok(end.first(elements));
        }
        Ok(elements.into_iter().skip(self.offset).take(count).collect())
    }
}

/// What a pattern gives for each element. `#` is the element, `a*b` the string under that key with the element for the
/// star, and `a*b->c` a field of the hash there.
async fn look_up(db: &mut Db, pattern: &[u8], elements: &[Bytes]) -> CommandResult<Vec<Option<Bytes>>> {
    let Some(star) = pattern.iter().position(|&byte| byte == b'*') else {
        return Ok(elements.iter().map(|element| (pattern == b"#").then(|| element.clone())).collect());
    };
    let (before, rest) = (&pattern[..star], &pattern[star + 1..]);
    let (after, field) = match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
        Some(arrow) => (&rest[..arrow], Some(Bytes::copy_from_slice(&rest[arrow + 2..]))),
        None => (rest, None),
    };
    let keys = Vec::from_iter(elements.iter().map(|element| db.key(&[before, element, after].concat()).ok()));
    db.tx.fetch(&Vec::from_iter(keys.iter().flatten().cloned())).await?;
    let mut found = Vec::with_capacity(keys.len());
    for key in keys {
        let value = if let Some(key) = key { db.get(&key).await?.map(|value| (key, value)) } else { None };
        found.push(match (value, &field) {
            (Some((_, value)), None) if value.kind == Kind::String => Some(value.bytes),
            (Some((key, value)), Some(field)) if matches!(value.kind, Kind::Hash | Kind::PagedHash) => {
                Hash::open(key, Some(value))?.get(db, slice::from_ref(field)).await?.pop().flatten()
            }
            _ => None,
        });
    }
    Ok(found)
}

pub async fn sort(db: &mut Db, arguments: &[Bytes], may_store: bool) -> CommandResult {
    let options = Options::parse(&arguments[1..], may_store)?;
    let (elements, mut columns) = (options.elements(db, &arguments[0]).await?, Vec::new());
    let patterns = if options.gets.is_empty() { &[&b"#"[..]] } else { &options.gets[..] };
    if elements.len() * patterns.len() > MESSAGE_BYTES / ITEM_BYTES {
        return Err(REPLY_TOO_LARGE);
    }
    for pattern in patterns {
        columns.push(look_up(db, pattern, &elements).await?);
    }
    let cells = (0..elements.len()).flat_map(|row| columns.iter().map(move |column| column[row].clone()));
    let Some(target) = options.target else { return Ok(cells.collect()) };
    let (mut list, cells) = (db.empty::<List>(target)?, Vec::from_iter(cells.map(Option::unwrap_or_default)));
    if cells.iter().map(Bytes::len).sum::<usize>() > MESSAGE_BYTES {
        return Err(REPLY_TOO_LARGE);
    }
    list.push(db, End::Last, &cells).await?;
    db.replace(target, list).await
}
