//! XADD and XTRIM.

use bytes::Bytes;
use gmu_collections::{Collection, EntryId, Stream};

use super::ids;
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::integer;
use crate::reply::Reply;

/// With `~`, entries go in multiples of this many, so most commands remove none.
const ROUGH_STEP: u64 = 100;
/// And no more than this many at once, unless LIMIT says so. A transaction can delete so many, whatever their size.
const ROUGH_LIMIT: u64 = 5000;

/// Which entries stay.
#[derive(Clone, Copy)]
enum Keep {
    Newest(u64),
    From(EntryId),
}

/// The id that XADD asks for. What is missing is chosen for it.
#[derive(Clone, Copy, Default)]
struct Wanted {
    millis: Option<u64>,
    sequence: Option<u64>,
}

#[derive(Default)]
struct Options {
    keep: Option<Keep>,
    is_rough: bool,
    /// Zero means none.
    limit: Option<u64>,
    needs_stream: bool,
    id: Wanted,
}

fn not_negative(word: &[u8], option: &str) -> CommandResult<u64> {
    integer(word)?.try_into().map_err(|_| Fault::err(format_args!("The {option} argument must be >= 0.")))
}

fn syntax(cause: &str) -> Fault {
    Fault::err(format_args!("syntax error, {cause}"))
}

impl Wanted {
    fn parse(word: &[u8]) -> CommandResult<Self> {
        match (word, word.strip_suffix(b"-*")) {
            (b"*", _) => Ok(Self::default()),
            (_, Some(millis)) => Ok(Self { millis: Some(ids::half(millis)?), sequence: None }),
            _ => ids::exact(word).map(|id| Self { millis: Some(id.millis), sequence: Some(id.sequence) }),
        }
    }

    fn after(self, last: EntryId, unix_millis: u64) -> CommandResult<EntryId> {
        let exhausted = "ERR The stream has exhausted the last possible ID, unable to add more items";
        let next = last.next().ok_or(Fault::error_reply(exhausted))?;
        let id = match (self.millis, self.sequence) {
            (None, _) => next.max(EntryId { millis: unix_millis, sequence: 0 }),
            (Some(millis), None) if millis == next.millis => next,
            (Some(millis), sequence) => EntryId { millis, sequence: sequence.unwrap_or(0) },
        };
        let too_small = "ERR The ID specified in XADD is equal or smaller than the target stream top item";
        if id > last { Ok(id) } else { Err(Fault::error_reply(too_small)) }
    }
}

impl Options {
    /// Takes the options from the words after the key. For XADD it takes the id too, and leaves the fields.
    fn take(words: &mut &[Bytes], adds: bool) -> CommandResult<Self> {
        let mut options = Self::default();
        while let Some(option) = words.split_off_first() {
            match &upper(option)[..] {
                name @ (b"MAXLEN" | b"MINID") if !words.is_empty() => {
                    options.take_keep(words, name == b"MAXLEN")?
                }
                b"LIMIT" if let Some(word) = words.split_off_first() => {
                    options.limit = Some(not_negative(word, "LIMIT")?)
                }
                b"NOMKSTREAM" if adds => options.needs_stream = true,
                _ if adds => {
                    options.id = Wanted::parse(option)?;
                    break;
                }
                _ => return Err(SYNTAX),
            }
        }
        match (options.keep, options.limit) {
            (None, Some(1..)) => Err(syntax("LIMIT cannot be used without specifying a trimming strategy")),
            (None, _) if !adds => Err(syntax("XTRIM must be called with a trimming strategy")),
            (_, Some(_)) if !options.is_rough => {
                Err(syntax("LIMIT cannot be used without the special ~ option"))
            }
            _ => Ok(options),
        }
    }

    fn take_keep(&mut self, words: &mut &[Bytes], by_length: bool) -> CommandResult<()> {
        if self.keep.is_some() {
            return Err(syntax("MAXLEN and MINID options at the same time are not compatible"));
        }
        if words.len() > 1 && matches!(&words[0][..], b"~" | b"=") {
            self.is_rough = words.split_off_first().is_some_and(|sign| sign == "~");
        }
        let word = words.split_off_first().ok_or(SYNTAX)?;
        self.keep = Some(if by_length {
            Keep::Newest(not_negative(word, "MAXLEN")?)
        } else {
            Keep::From(ids::exact(word)?)
        });
        Ok(())
    }

    /// Says how many entries it has removed.
    async fn trim(&self, db: &mut Db, stream: &mut Stream) -> CommandResult<u64> {
        let mut count = match self.keep {
            None => 0,
            Some(Keep::Newest(kept)) => stream.len().saturating_sub(kept),
            Some(Keep::From(id)) => stream.rank(db, id).await?,
        };
        if self.is_rough {
            count =
                count.min(self.limit.map_or(ROUGH_LIMIT, |limit| if limit == 0 { u64::MAX } else { limit }));
            count -= if count < stream.len() { count % ROUGH_STEP } else { 0 };
        }
        stream.trim(db, count).await?;
        Ok(count)
    }
}

pub async fn add(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut fields = &arguments[1..];
    let options = Options::take(&mut fields, true)?;
    if fields.is_empty() || fields.len() % 2 == 1 {
        return Err(Fault::arity("xadd"));
    } else if (options.id.millis, options.id.sequence) == (Some(0), Some(0)) {
        return Err(Fault::err("The ID specified in XADD must be greater than 0-0"));
    }
    let mut stream: Stream = match db.open_existing(&arguments[0]).await? {
        Some(stream) => stream,
        None if options.needs_stream => return Ok(Reply::Nil),
        None => db.empty(&arguments[0])?,
    };
    let id = options.id.after(stream.last_id, db.unix_millis() as u64)?;
    stream.append(db, &[(id, fields.to_vec())]).await?;
    options.trim(db, &mut stream).await?;
    db.save(stream).map(|()| id.into())
}

pub async fn trim(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (options, mut stream) = (Options::take(&mut &arguments[1..], false)?, db.open(&arguments[0]).await?);
    let removed = options.trim(db, &mut stream).await?;
    db.save_changed(stream, removed)
}
