//! The records in the form of a stream. Each is a netstring that holds netstrings, of which the first names its kind.

use crate::netstring;

/// The time and the sequence number of an entry, written `1700000000000-0`.
pub type Id = (u64, u64);

/// One fact about a stream.
#[derive(Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`docs/reference/api.md` describes the fields")]
pub enum Record<'a> {
    /// It has each field and then its value.
    Entry { id: Id, fields: Vec<&'a [u8]> },
    /// It comes after the entries.
    Counters { last_id: Id, last_deleted_id: Id, added: u64 },
    /// It comes before its consumers.
    Group { name: &'a [u8], last_id: Id, read: Option<u64> },
    /// It comes before its pending entries.
    Consumer { group: &'a [u8], name: &'a [u8], seen_unix_millis: u64 },
    /// An entry that was delivered and not acknowledged.
    Pending { group: &'a [u8], id: Id, consumer: &'a [u8], delivered_unix_millis: u64, deliveries: u64 },
}

fn parse_number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn parse_id(text: &[u8]) -> Option<Id> {
    let (millis, sequence) = str::from_utf8(text).ok()?.split_once('-')?;
    Some((millis.parse().ok()?, sequence.parse().ok()?))
}

impl<'a> Record<'a> {
    /// Reads what one netstring of the form holds.
    pub fn parse(mut record: &'a [u8]) -> Option<Self> {
        let words = Vec::from_iter(std::iter::from_fn(|| netstring::take(&mut record)));
        Some(match words[..] {
            _ if !record.is_empty() => return None,
            [b"entry", id, ref fields @ ..] if !fields.is_empty() && fields.len().is_multiple_of(2) => {
                Self::Entry { id: parse_id(id)?, fields: fields.to_vec() }
            }
            [b"counters", last_id, last_deleted_id, added] => Self::Counters {
                last_id: parse_id(last_id)?,
                last_deleted_id: parse_id(last_deleted_id)?,
                added: parse_number(added)?,
            },
            [b"group", name, last_id, read] => {
                let read = if read.is_empty() { None } else { Some(parse_number(read)?) };
                Self::Group { name, last_id: parse_id(last_id)?, read }
            }
            [b"consumer", group, name, seen] => {
                Self::Consumer { group, name, seen_unix_millis: parse_number(seen)? }
            }
            [b"pending", group, id, consumer, delivered, deliveries] => Self::Pending {
                group,
                id: parse_id(id)?,
                consumer,
                delivered_unix_millis: parse_number(delivered)?,
                deliveries: parse_number(deliveries)?,
            },
            _ => return None,
        })
    }

    /// Adds it to a form.
    pub fn push_to(&self, form: &mut Vec<u8>) {
        let text_of = |(millis, sequence): &Id| format!("{millis}-{sequence}").into_bytes();
        let digits = |number: &u64| number.to_string().into_bytes();
        let mut record = Vec::new();
        let mut push = |words: &[&[u8]]| words.iter().for_each(|word| netstring::push(&mut record, word));
        match self {
            Self::Entry { id, fields } => {
                push(&[b"entry", &text_of(id)]);
                push(fields);
            }
            Self::Counters { last_id, last_deleted_id, added } => {
                push(&[b"counters", &text_of(last_id), &text_of(last_deleted_id), &digits(added)])
            }
            Self::Group { name, last_id, read } => {
                push(&[b"group", name, &text_of(last_id), &read.as_ref().map(digits).unwrap_or_default()])
            }
            Self::Consumer { group, name, seen_unix_millis } => {
                push(&[b"consumer", group, name, &digits(seen_unix_millis)])
            }
            Self::Pending { group, id, consumer, delivered_unix_millis, deliveries } => push(&[
                b"pending",
                group,
                &text_of(id),
                consumer,
                &digits(delivered_unix_millis),
                &digits(deliveries),
            ]),
        }
        netstring::push(form, &record);
    }
}

/// Checks all that can be told without the stream that the form is added to.
pub(crate) fn check(form: &[u8]) -> Result<(), &'static str> {
    let mut greatest = (0, 0);
    for record in netstring::all(form) {
        match Record::parse(record).ok_or("a record of a stream must be an entry, its counters, a group, a consumer or a pending entry, with just the fields of its kind")? {
            Record::Entry { id, .. } if id <= greatest => return Err("the ids of a stream's entries must rise, from above 0-0"),
            Record::Counters { last_id, .. } if last_id < greatest => {
                return Err("a stream's last id must be at least that of its last entry");
            }
            Record::Entry { id, .. } | Record::Counters { last_id: id, .. } => greatest = id,
            Record::Group { .. } | Record::Consumer { .. } | Record::Pending { .. } => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn form_of(records: &[&str]) -> Vec<u8> {
        let mut form = Vec::new();
        for words in records {
            let mut record = Vec::new();
            words.split(' ').for_each(|word| netstring::push(&mut record, word.as_bytes()));
            netstring::push(&mut form, &record);
        }
        form
    }

    #[test]
    fn every_kind_of_record_is_written_as_it_was_read() {
        let form = form_of(&[
            "entry 1-2 f v",
            "counters 5-0 3-0 7",
            "group g 1-2 ",
            "group h 0-0 4",
            "consumer g ann 9",
            "pending g 1-2 ann 8 2",
        ]);
        let mut again = Vec::new();
        netstring::all(&form).for_each(|record| Record::parse(record).unwrap().push_to(&mut again));
        assert_eq!((check(&form), again), (Ok(()), form));
    }

    #[test]
    fn a_mistake_is_named() {
        for (records, cause) in [
            (&["entry 1-0 f"][..], "fields of its kind"),
            (&["entry 1 f v"], "fields of its kind"),
            (&["shelf 1-0"], "must be an entry"),
            (&["entry 0-0 f v"], "must rise"),
            (&["entry 2-0 f v", "entry 2-0 f v"], "must rise"),
            (&["entry 2-0 f v", "counters 1-0 0-0 1"], "last id"),
        ] {
            assert!(check(&form_of(records)).unwrap_err().contains(cause), "{records:?}");
        }
    }
}
