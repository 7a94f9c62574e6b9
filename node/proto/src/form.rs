//! The *form* of a collection: the netstrings in which clients and exports have it.
//!
//! A form is a series of *records*. That of a hash or of a sorted set is two netstrings, and any other is one. Cut
//! between two records, a form gives *parts*, and each is a valid form too.

use crate::v1::Type;
use crate::{netstring, stream};

/// How much a part may have beyond the limit on values. An element of the largest size needs it for its netstrings.
pub const PART_SLACK_BYTES: usize = 64 << 10;

const NAMES: [(Type, &str); 6] = [
    (Type::String, "string"),
    (Type::Hash, "hash"),
    (Type::List, "list"),
    (Type::Set, "set"),
    (Type::SortedSet, "zset"),
    (Type::Stream, "stream"),
];

impl Type {
    /// Its name in JSON, in headers and in flags, which is the one that Redis's `TYPE` gives.
    pub fn name(self) -> &'static str {
        NAMES.iter().find(|(it, _)| *it == self).expect("every type has a name").1
    }

    /// The inverse of [`Self::name`].
    pub fn named(name: &str) -> Result<Self, &'static str> {
        let found = NAMES.iter().find(|(_, it)| *it == name);
        found.map(|&(it, _)| it).ok_or("a type is string, hash, list, set, zset or stream")
    }

    /// Whether the first release knows it.
    pub fn is_of_first_release(self) -> bool {
        matches!(self, Self::String | Self::Hash)
    }
}

/// The bytes of each record, up to the end or to the first damage.
pub fn records(kind: Type, mut form: &[u8]) -> impl Iterator<Item = &[u8]> {
    let strings = if matches!(kind, Type::Hash | Type::SortedSet) { 2 } else { 1 };
    std::iter::from_fn(move || {
        let mut rest = form;
        (0..strings).try_for_each(|_| netstring::take(&mut rest).map(drop))?;
        form.split_off(..form.len() - rest.len())
    })
}

/// Says what is wrong with a value of this type, if anything is.
pub fn check(kind: Type, form: &[u8]) -> Result<(), &'static str> {
    let is_whole = || !form.is_empty() && records(kind, form).map(<[u8]>::len).sum::<usize>() == form.len();
    let has_distinct_names = || {
        let mut names = Vec::from_iter(records(kind, form).map(|mut record| netstring::take(&mut record)));
        names.sort_unstable();
        names.is_sorted_by(|a, b| a < b)
    };
    let has_scores = || netstring::all(form).skip(1).step_by(2).all(|text| parse_score(text).is_some());
    let (is_valid, rule) = match kind {
        Type::String => return Ok(()),
        Type::Stream if is_whole() => return stream::check(form),
        Type::Stream => (false, "a stream must be one or more records, as netstrings"),
        Type::List => (is_whole(), "a list must be one or more elements, as netstrings"),
        Type::Set => {
            (is_whole() && has_distinct_names(), "a set must be one or more distinct members, as netstrings")
        }
        Type::Hash => (
            is_whole() && has_distinct_names(),
            "a hash must be distinct fields and their values, as netstrings",
        ),
        Type::SortedSet => (
            is_whole() && has_distinct_names() && has_scores(),
            "a sorted set must be distinct members and their scores, as netstrings",
        ),
    };
    if is_valid { Ok(()) } else { Err(rule) }
}

/// The fewest digits that give the same score again. The infinities are `inf` and `-inf`.
pub fn format_score(score: f64) -> String {
    if score == 0.0 || (1e-5..1e17).contains(&score.abs()) { score.to_string() } else { format!("{score:e}") }
}

/// Any decimal number or infinity.
pub fn parse_score(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_forms_are_valid() {
        assert_eq!(check(Type::Hash, b"1:a,0:,2:,:,1:\xff,"), Ok(()));
        assert_eq!(check(Type::List, b"1:a,1:a,0:,"), Ok(()));
        assert_eq!(check(Type::SortedSet, b"1:a,4:-inf,1:b,3:1e3,"), Ok(()));
        let broken: [(Type, &[&str]); 4] = [
            (Type::Hash, &["", "1:a,", "1:a,1:b", "1:a,9:b,", "+1:a,1:b,", "1:a,1:b,x", "1:a,1:b,1:a,1:c,"]),
            (Type::List, &["", "a", ":,", "01:a,", "1:a", "99999999999999999999999:a,"]),
            (Type::Set, &["", "1:a,1:b,1:a,"]),
            (Type::SortedSet, &["1:a,", "1:a,3:nan,", "1:a,0:,", "1:a,1:1,1:a,1:2,"]),
        ];
        for (kind, forms) in broken {
            forms.iter().for_each(|form| assert!(check(kind, form.as_bytes()).is_err(), "{form}"));
        }
    }

    #[test]
    fn a_score_keeps_every_bit_and_stays_short() {
        for score in [0.0, -0.0, 0.1, 1e17, 1.7e12, f64::MAX, 5e-324, f64::INFINITY, f64::NEG_INFINITY] {
            let text = format_score(score);
            assert_eq!(parse_score(text.as_bytes()).map(f64::to_bits), Some(score.to_bits()));
            assert!(text.len() < 25, "{text}");
        }
    }
}
