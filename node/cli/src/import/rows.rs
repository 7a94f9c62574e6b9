//! Imports a CSV, TSV or JSON Lines file.

use std::{num::NonZeroU64, path::Path};

use anyhow::{Context, Result};
use gmu_client::Client;
use gmu_engine::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use gmu_rows::{Delimiter, Encoding, Format, Limits, OnRepeat, Options, Plan, Quote, Row, Value};
use serde_json::json;

use super::storing::{self, Item};
use super::{Args, refusal};
use crate::{
    exit::Exit,
    output::{self, counted},
    progress::{Progress, percent},
};

#[derive(clap::Args)]
#[command(next_help_heading = "From CSV, TSV and JSON Lines")]
pub struct Flags {
    /// The column or field that holds the key. Several, with commas, are joined by colons [default: the first]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
    /// Store only this column or field, as plain text [default: the whole row]
    #[arg(long, value_name = "COLUMN", conflicts_with = "kind")]
    value: Option<String>,
    /// Store a whole row as a string of JSON, or as a hash [default: string]
    #[arg(long = "type", value_enum, value_name = "TYPE")]
    kind: Option<RowType>,
    /// csv, tsv or jsonl [default: detected]
    #[arg(long)]
    pub format: Option<Format>,
    /// Such as utf-16le, windows-1251 or shift_jis [default: detected]
    #[arg(long)]
    encoding: Option<Encoding>,
    /// The character between cells, or tab [default: detected]
    #[arg(long)]
    delimiter: Option<Delimiter>,
    /// How a quoted cell holds a quote, or none if quotes are plain text [default: detected]
    #[arg(long, value_name = "double|backslash|none")]
    quote: Option<Quote>,
    /// The line that names the columns [default: detected]
    #[arg(long, value_name = "N", conflicts_with_all = ["no_header", "columns"])]
    header_line: Option<NonZeroU64>,
    /// The table has no header, so its columns are named 1, 2 and so on
    #[arg(long)]
    no_header: bool,
    /// The table has no header, and its columns have these names
    #[arg(long, value_name = "NAME,NAME", value_delimiter = ',')]
    columns: Option<Vec<String>>,
    /// When rows have the same key: refuse the file, or keep the first or the last
    #[arg(long, value_name = "refuse|first|last", default_value = "refuse")]
    on_repeat: OnRepeat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum RowType {
    String,
    Hash,
}

impl Flags {
    pub fn any_given(&self) -> Option<&'static str> {
        let flags = [
            ("--key", self.key.is_some()),
            ("--value", self.value.is_some()),
            ("--type", self.kind.is_some()),
            ("--format", self.format.is_some()),
            ("--encoding", self.encoding.is_some()),
            ("--delimiter", self.delimiter.is_some()),
            ("--quote", self.quote.is_some()),
            ("--header-line", self.header_line.is_some()),
            ("--no-header", self.no_header),
            ("--columns", self.columns.is_some()),
            ("--on-repeat", self.on_repeat != OnRepeat::Refuse),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }
}

pub async fn import(client: &Client, path: &Path, name: &str, args: &Args) -> Result<Exit> {
    let plan = check(path, args).with_context(|| refusal(name))?;
    // Nothing in a table need show that it has no header, so the line that is not stored is always named.
    if let Some((line, names)) = plan.header() {
        args.show_note(name, format_args!("line {line} is the header: {}", gmu_rows::quote_all(names)));
    }
    let notes: Vec<_> = plan.notes().iter().map(ToString::to_string).collect();
    notes.iter().for_each(|note| args.show_note(name, note));

    let database = args.remote.database;
    let item =
        |Row { line, key, value, attributes }| Item { database, key, value, attributes, line: Some(line) };
    let items = plan.rows()?.map(|row| Ok(item(row?)));
    let replaced = storing::store(client, items, plan.row_count(), "row").await?;

    if args.remote.json {
        let (rows, key, header) =
            (plan.row_count(), plan.key_column(), plan.header().map(|(_, names)| names));
        output::line(
            json!({"rows": rows, "key": key, "notes": notes, "header": header, "replaced": replaced}),
        )?;
    } else {
        let keyed = plan.key_column().map(|column| format!(", keyed by \"{column}\"")).unwrap_or_default();
        let replaced = storing::describe_replaced(replaced);
        output::line(format_args!("imported {}{keyed}{replaced}", counted(plan.row_count(), "row")))?;
    }
    Ok(Exit::Done)
}

fn check(path: &Path, args @ Args { rows: flags, .. }: &Args) -> Result<Plan, gmu_rows::Error> {
    let options = Options {
        key: flags.key.clone(),
        prefix: args.prefix().into(),
        value: match (&flags.value, flags.kind) {
            (Some(column), _) => Value::Column(column.clone()),
            (None, Some(RowType::Hash)) => Value::Hash,
            (None, Some(RowType::String) | None) => Value::Object,
        },
        format: flags.format,
        encoding: flags.encoding,
        delimiter: flags.delimiter,
        header_line: flags.header_line,
        columns: flags.columns.clone().or(flags.no_header.then(Vec::new)),
        quote: flags.quote,
        on_repeat: flags.on_repeat,
        limits: Limits { max_key_bytes: MAX_KEY_BYTES, max_value_bytes: MAX_VALUE_BYTES },
    };
    let mut progress = Progress::new();
    gmu_rows::check(path, &options, |read| {
        progress.show(|| format!("checking the file: {}%", percent(read.read_bytes, read.total_bytes)));
    })
}
