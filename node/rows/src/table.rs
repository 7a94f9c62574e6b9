//! Turns the rows of a CSV or TSV file into JSON objects.

use std::collections::HashSet;

use serde::Serializer;

use crate::{
    Error, Note, Occurrences, Row,
    layout::Layout,
    lines::{Source, trim},
    records::{Record, Records},
};

pub(crate) struct Table {
    records: Records,
    record: Record,
    layout: Layout,
    /// One for each cell of the header. A column with an empty name must hold no data, unless it is an index.
    names: Vec<String>,
    /// The header's width without the unnamed columns at its end.
    named_width: usize,
    key_index: usize,
    /// The line and width of the first row.
    first_row: Option<(u64, usize)>,
    has_index: bool,
    empty_rows: Occurrences,
    repeated_headers: Occurrences,
}

impl Table {
    pub fn open(source: &Source, layout: Layout, key: Option<&str>) -> Result<Self, Error> {
        let line = layout.header_line;
        let mut records = Records::open(source, layout.delimiter, line)?;
        let mut record = Record::default();
        records.read(&mut record)?;
        let names: Vec<String> = record.cells().map(|cell| trim(cell).to_owned()).collect();
        let named = || names.iter().filter(|name| !name.is_empty());

        let mut seen = HashSet::new();
        if let Some(name) = named().find(|name| !seen.insert(*name)) {
            return Err(Error::RepeatedColumn { line, name: name.clone() });
        }
        let named_width =
            names.iter().rposition(|name| !name.is_empty()).ok_or(Error::NoHeader { line })? + 1;
        let key_index = names
            .iter()
            .position(|name| !name.is_empty() && key.is_none_or(|key| trim(key) == name))
            .ok_or_else(|| Error::UnknownKey {
                line,
                key: key.unwrap_or_default().to_owned(),
                columns: named().cloned().collect(),
            })?;
        Ok(Self {
            records,
            record,
            layout,
            names,
            named_width,
            key_index,
            first_row: None,
            has_index: false,
            empty_rows: Occurrences::default(),
            repeated_headers: Occurrences::default(),
        })
    }

    pub fn next_row(&mut self) -> Result<Option<Row>, Error> {
        while self.records.read(&mut self.record)? {
            let line = self.record.line;
            if self.record.is_blank() {
                self.empty_rows.add(|| line);
            } else if self.repeats_header() {
                self.repeated_headers.add(|| line);
            } else {
                self.check_width()?;
                self.check_names()?;
                return self.row().map(Some);
            }
        }
        Ok(None)
    }

    pub fn key_column(&self) -> &str {
        &self.names[self.key_index]
    }

    pub fn other_columns(&self) -> Vec<String> {
        self.names.iter().filter(|name| !name.is_empty() && *name != self.key_column()).cloned().collect()
    }

    pub fn read_bytes(&self) -> u64 {
        self.records.lines().read_bytes()
    }

    pub fn into_notes(self) -> Vec<Note> {
        let is_data = |name: &String| name.contains(char::is_numeric) && !name.contains(char::is_alphabetic);
        let line = self.layout.header_line;
        let notes = [
            self.names.into_iter().find(is_data).map(|name| Note::HeaderLikeData { line, name }),
            self.has_index.then_some(Note::IndexColumn),
            self.empty_rows.if_any().map(Note::EmptyRows),
            self.repeated_headers.if_any().map(Note::RepeatedHeaders),
        ];
        notes.into_iter().flatten().collect()
    }

    /// In a single column, a value that equals the name is more likely data.
    fn repeats_header(&self) -> bool {
        self.named_width > 1 && self.record.cells().map(trim).eq(self.names.iter().map(String::as_str))
    }

    /// Empty cells past the header are padding only if every row has them. On one row alone they show that
    /// an unquoted delimiter has shifted its cells.
    fn check_width(&mut self) -> Result<(), Error> {
        let (line, cells, expected) = (self.record.line, self.record.width(), self.names.len());
        let (first_line, first_cells) = *self.first_row.get_or_insert((line, cells));
        let overflows = self.record.cells().skip(expected).any(|cell| !trim(cell).is_empty());
        let (line, cells) = if cells < self.named_width || overflows || cells > first_cells.max(expected) {
            (line, cells)
        } else if first_cells > cells.max(expected) {
            (first_line, first_cells)
        } else {
            return Ok(());
        };
        let Layout { delimiter, header_line } = self.layout;
        Err(Error::RaggedRow { line, cells, expected, header_line, delimiter })
    }

    /// Refuses text that has no name to be stored under. pandas and R leave their index unnamed, so the
    /// first column may be, when it is the only one.
    fn check_names(&mut self) -> Result<(), Error> {
        for (at, (name, cell)) in self.names.iter().zip(self.record.cells()).enumerate() {
            if !name.is_empty() || trim(cell).is_empty() {
                continue;
            }
            if at > 0 || self.names[1..].iter().any(String::is_empty) {
                let (line, header_line) = (self.record.line, self.layout.header_line);
                return Err(Error::UnnamedColumn {
                    line,
                    column: at + 1,
                    cell: cell.to_owned(),
                    header_line,
                });
            }
            self.has_index = true;
        }
        Ok(())
    }

    fn row(&self) -> Result<Row, Error> {
        let Self { record, names, .. } = self;
        let columns = names.iter().zip(record.cells());
        let mut value = Vec::new();
        serde_json::Serializer::new(&mut value)
            .collect_map(columns.filter(|(name, cell)| !name.is_empty() || !trim(cell).is_empty()))
            .map_err(std::io::Error::from)?;
        let key = record.cells().nth(self.key_index).unwrap_or_default();
        Ok(Row { line: record.line, key: key.into(), value, attributes: Default::default() })
    }
}
