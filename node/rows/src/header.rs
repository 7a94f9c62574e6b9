//! The names of a table's columns.

use std::collections::{HashMap, HashSet};

use crate::{Error, Note, lines::trim, records::Record};

/// One name for each cell of the header. A name that repeats gets a number, as `date` and `date_2`.
pub(crate) fn names<'a>(cells: impl Iterator<Item = &'a str>, notes: &mut Vec<Note>) -> Vec<String> {
    let mut names = Vec::from_iter(cells.map(|cell| trim(cell).to_owned()));
    let (mut taken, mut seen) = (HashSet::<String>::from_iter(names.iter().cloned()), HashSet::new());
    let (mut renamed, mut numbers) = (Vec::new(), HashMap::new());
    for name in names.iter_mut().filter(|name| !name.is_empty()) {
        if seen.insert(name.clone()) {
            continue;
        }
        let number = numbers.entry(name.clone()).or_insert(1u64);
        *name = loop {
            *number += 1;
            let numbered = format!("{name}_{number}");
            if taken.insert(numbered.clone()) {
                break numbered;
            }
        };
        renamed.push(name.clone());
    }
    notes.extend((!renamed.is_empty()).then_some(Note::RenamedColumns(renamed)));
    names
}

/// The place of the column that a flag names.
pub(crate) fn find(names: &[String], wanted: &str, flag: &'static str, line: u64) -> Result<usize, Error> {
    names.iter().position(|name| !name.is_empty() && name == trim(wanted)).ok_or_else(|| {
        Error::UnknownColumn {
            line,
            name: wanted.to_owned(),
            flag,
            columns: names.iter().filter(|name| !name.is_empty()).cloned().collect(),
        }
    })
}

/// A name that looks more like a value: a number, an address, or one that differs from the cell below only in digits.
pub(crate) fn like_data<'a>(names: &'a [String], first_row: &Record) -> Option<&'a String> {
    fn without_digits(text: &str) -> impl Iterator<Item = char> {
        text.chars().filter(|c| !c.is_numeric())
    }
    let cells = first_row.cells().map(trim).chain(std::iter::repeat(""));
    let is_like_data = |(name, cell): &(&String, &str)| {
        let is_numbered = name.contains(char::is_numeric)
            && (!name.contains(char::is_alphabetic) || without_digits(name).eq(without_digits(cell)));
        is_numbered || ["@", "://"].iter().any(|mark| name.contains(mark) && cell.contains(mark))
    };
    names.iter().zip(cells).find(is_like_data).map(|(name, _)| name)
}
