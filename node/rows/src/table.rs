//! Turns the rows of a CSV or TSV file into keys and values.

use gmu_proto::netstring;
use serde::Serializer;

use crate::{
    Attributes, Delimiter, Error, Kind, Note, Occurrences, Options, Row, Value, composite, header,
    layout::Layout,
    lines::{TextFile, trim},
    records::{Record, Records},
};

const TOTALS: [&str; 7] = ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale"];

pub(crate) struct Table {
    records: Records,
    record: Record,
    layout: Layout,
    /// One for each cell of the header. A column with an empty name must hold no data, unless it is an index.
    names: Vec<String>,
    /// The header's width without the unnamed columns at its end.
    named_width: usize,
    key_places: Vec<usize>,
    key_column: String,
    value_place: Option<usize>,
    kind: Kind,
    /// The line and width of the first row that has every column.
    first_whole_row: Option<(u64, usize)>,
    /// The same for the first that has not.
    first_short_row: Option<(u64, usize)>,
    /// The user has said where the names or the quotes are, which settles any doubt about them.
    is_header_given: bool,
    is_quote_given: bool,
    has_rows: bool,
    has_index: bool,
    /// The line of the last row so far, if it looks like one of totals.
    totals: Option<u64>,
    notes: Vec<Note>,
    empty_rows: Occurrences,
    repeated_headers: Occurrences,
    short_rows: Occurrences,
    comments: Occurrences,
    like_comments: Occurrences,
    like_rows: Occurrences,
}

impl Table {
    pub fn open(source: &TextFile, layout: Layout, options: &Options) -> Result<Self, Error> {
        let (line, mut notes) = (layout.first_line, Vec::new());
        let mut records = Records::open(source, layout.delimiter, line)?;
        let mut record = Record::default();
        records.read(&mut record)?;
        let names = match options.columns.as_deref() {
            None => header::names(record.cells(), &mut notes),
            Some([]) => {
                while (record.is_blank() || record.begins_with("# ")) && records.read(&mut record)? {}
                (1..=record.width().max(1)).map(|number| number.to_string()).collect()
            }
            Some(given) => header::names(given.iter().map(String::as_str), &mut notes),
        };
        if !layout.has_header {
            records = Records::open(source, layout.delimiter, line)?;
        }
        let is_named = |name: &String| !name.is_empty();
        let named_width = names.iter().rposition(is_named).ok_or(Error::NoHeader { line })? + 1;
        let key_places: Vec<_> = match &options.key {
            None => names.iter().position(is_named).into_iter().collect(),
            Some(flag) => composite::columns(flag, |whole| names.iter().any(|name| name == trim(whole)))
                .into_iter()
                .map(|column| header::find(&names, column, "--key", line))
                .collect::<Result<_, _>>()?,
        };
        let value_place = match &options.value {
            Value::Column(column) => Some(header::find(&names, column, "--value", line)?),
            Value::Object | Value::Hash => None,
        };
        let mut table = Self {
            records,
            record,
            layout,
            key_column: Vec::from_iter(key_places.iter().map(|&place| names[place].as_str())).join(","),
            names,
            named_width,
            key_places,
            value_place,
            kind: options.value.kind(),
            first_whole_row: None,
            first_short_row: None,
            is_header_given: options.header_line.is_some() || !layout.has_header,
            is_quote_given: options.quote.is_some(),
            has_rows: false,
            has_index: false,
            totals: None,
            notes,
            empty_rows: Occurrences::default(),
            repeated_headers: Occurrences::default(),
            short_rows: Occurrences::default(),
            comments: Occurrences::default(),
            like_comments: Occurrences::default(),
            like_rows: Occurrences::default(),
        };
        if layout.has_header {
            table.check_quotes()?;
        }
        Ok(table)
    }

    pub fn next_row(&mut self) -> Result<Option<Row>, Error> {
        while self.records.read(&mut self.record)? {
            let line = self.record.line;
            if self.record.is_blank() {
                self.empty_rows.add(|| line);
            } else if self.repeats_header() {
                self.repeated_headers.add(|| line);
            } else if self.is_comment() {
                self.comments.add(|| line);
            } else {
                self.check_quotes()?;
                self.check_width()?;
                self.check_names()?;
                self.note_doubts();
                return self.row().map(Some);
            }
        }
        // If no row has every column, the header is more likely wrong than all the rows.
        match self.first_short_row {
            Some((line, cells)) if self.first_whole_row.is_none() && !self.is_header_given => {
                Err(self.ragged(line, cells))
            }
            _ => Ok(None),
        }
    }

    pub fn key_column(&self) -> &str {
        &self.key_column
    }

    pub fn other_columns(&self) -> Vec<String> {
        self.names.iter().filter(|name| !name.is_empty() && *name != self.key_column()).cloned().collect()
    }

    /// The line that was taken for the header, and its names.
    pub fn header(&self) -> Option<(u64, &[String])> {
        self.layout.has_header.then(|| (self.layout.first_line, &self.names[..self.named_width]))
    }

    pub fn read_bytes(&self) -> u64 {
        self.records.lines().read_bytes()
    }

    pub fn into_notes(self) -> Vec<Note> {
        let notes = [
            self.has_index.then_some(Note::IndexColumn),
            self.totals.map(Note::RowLikeTotals),
            self.empty_rows.if_any().map(Note::EmptyRows),
            self.repeated_headers.if_any().map(Note::RepeatedHeaders),
            self.short_rows.if_any().map(Note::ShortRows),
            self.comments.if_any().map(Note::Comments),
            self.like_comments.if_any().map(Note::RowsLikeComments),
            self.like_rows.if_any().map(Note::CellsLikeRows),
        ];
        self.notes.into_iter().chain(notes.into_iter().flatten()).collect()
    }

    /// In a single column, a value that equals the name is more likely data.
    fn repeats_header(&self) -> bool {
        self.layout.has_header
            && self.named_width > 1
            && self.record.cells().map(trim).eq(self.names.iter().map(String::as_str))
    }

    /// `#fff,white` is a row, so a comment must not fit the table: it is one cell, or `# ` and too few or too many.
    fn is_comment(&self) -> bool {
        let width = self.record.width();
        let fits = (self.named_width..=self.names.len()).contains(&width);
        let is_padded = width > self.names.len() && self.record.cells().skip(1).all(|cell| cell.is_empty());
        !fits && self.record.begins_with("#") && (width == 1 || is_padded || self.record.begins_with("# "))
    }

    /// Two stray quotes make one cell of all the lines between them. Many programs write TSV with no quoting, and cells
    /// seldom hold tabs. But an address in a CSV file may well have a line break and commas.
    fn check_quotes(&mut self) -> Result<(), Error> {
        let (line, end_line) = (self.record.line, self.records.lines().number());
        if self.is_quote_given
            || self.names.len() < 2
            || self.record.width_of_each_line != Some(self.names.len())
        {
            return Ok(());
        }
        if self.layout.delimiter == Delimiter::TAB {
            return Err(Error::QuoteSpansRows { line, end_line });
        }
        self.like_rows.add(|| line);
        Ok(())
    }

    /// Empty cells past the header are padding only if every row has them. On one row alone they show that
    /// an unquoted delimiter has shifted its cells.
    fn check_width(&mut self) -> Result<(), Error> {
        let (line, cells, expected) = (self.record.line, self.record.width(), self.names.len());
        if cells < self.named_width {
            // One cell alone is more likely a footer or half of a broken row, and several lines a stray quote.
            if cells == 1 || self.records.lines().number() > line {
                return Err(self.ragged(line, cells));
            }
            self.first_short_row.get_or_insert((line, cells));
            self.short_rows.add(|| line);
            return Ok(());
        }
        let (first_line, first_cells) = *self.first_whole_row.get_or_insert((line, cells));
        let overflows = self.record.cells().skip(expected).any(|cell| !trim(cell).is_empty());
        if overflows || cells > first_cells.max(expected) {
            Err(self.ragged(line, cells))
        } else if first_cells > cells.max(expected) {
            Err(self.ragged(first_line, first_cells))
        } else {
            Ok(())
        }
    }

    fn ragged(&self, line: u64, cells: usize) -> Error {
        let (expected, header_line) = (self.names.len(), self.header().map(|(line, _)| line));
        Error::RaggedRow { line, cells, expected, header_line, delimiter: self.layout.delimiter }
    }

    /// Refuses text that has no name to be stored under. pandas and R leave their index unnamed, so the
    /// first column may be, when it is the only one.
    fn check_names(&mut self) -> Result<(), Error> {
        for (at, (name, cell)) in self.names.iter().zip(self.record.cells()).enumerate() {
            if !name.is_empty() || trim(cell).is_empty() {
                continue;
            }
            if at > 0 || self.names[1..].iter().any(String::is_empty) {
                let (line, header_line) = (self.record.line, self.layout.first_line);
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

    fn note_doubts(&mut self) {
        let label = self.record.cells().map(trim).find(|cell| !cell.is_empty()).unwrap_or_default();
        let is_totals = TOTALS.iter().any(|word| label.trim_end_matches(':').eq_ignore_ascii_case(word));
        self.totals = is_totals.then_some(self.record.line);
        if self.record.begins_with("# ") {
            self.like_comments.add(|| self.record.line);
        }
        if !std::mem::replace(&mut self.has_rows, true)
            && !self.is_header_given
            && let Some(name) = header::like_data(&self.names, &self.record)
        {
            self.notes.push(Note::HeaderLikeData { line: self.layout.first_line, name: name.clone() });
        }
    }

    fn row(&self) -> Result<Row, Error> {
        let Self { record, names, kind, .. } = self;
        let cells = || record.cells().chain(std::iter::repeat(""));
        let cell = |place: usize| cells().nth(place).unwrap_or_default();
        let columns =
            names.iter().zip(cells()).filter(|(name, cell)| !name.is_empty() || !trim(cell).is_empty());
        let mut value = Vec::new();
        match self.value_place {
            Some(place) => value.extend_from_slice(cell(place).as_bytes()),
            None if *kind == Kind::Hash => columns
                .flat_map(|(name, cell)| [name.as_str(), cell])
                .for_each(|text| netstring::push(&mut value, text.as_bytes())),
            None => {
                serde_json::Serializer::new(&mut value).collect_map(columns).map_err(std::io::Error::from)?
            }
        }
        let key = composite::key(&Vec::from_iter(self.key_places.iter().map(|&place| cell(place))));
        Ok(Row {
            line: record.line,
            key,
            value,
            attributes: Attributes { kind: *kind, ..Default::default() },
        })
    }
}
