//! `gmu import`: checks a whole file, then stores its rows in batches.

use std::{
    io,
    num::NonZeroU64,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use gmu_backup::{CollectionWriter, RowRef};
use gmu_client::{Client, Conditional};
use gmu_engine::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use gmu_rows::{Delimiter, Encoding, Format, Limits, OnRepeat, Options, Plan, Row, Rows};
use serde_json::json;
use tempfile::NamedTempFile;
use tokio::task::JoinSet;

use crate::{
    exit::Exit,
    output::{self, counted},
    progress::{Progress, percent},
    remote::Remote,
};

const BATCH_ROWS: usize = 1000;
/// The size past which a batch ends. With one more row of the largest size it still fits a transaction.
const BATCH_BYTES: usize = 512 << 10;
const BATCHES_IN_FLIGHT: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// The file, or - for standard input
    file: PathBuf,
    /// The column or field that holds the key [default: the first]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
    /// csv, tsv or jsonl [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// Such as utf-16le, windows-1251 or shift_jis [default: detected]
    #[arg(long)]
    encoding: Option<Encoding>,
    /// The character between cells, or tab [default: detected]
    #[arg(long)]
    delimiter: Option<Delimiter>,
    /// The line that names the columns [default: detected]
    #[arg(long, value_name = "N")]
    header_line: Option<NonZeroU64>,
    /// When rows have the same key: refuse the file, or keep the first or the last
    #[arg(long, value_name = "refuse|first|last", default_value = "refuse")]
    on_repeat: OnRepeat,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn run(args: &Args) -> Result<Exit> {
    let client = args.remote.connect().await?;
    let piped = (args.file == Path::new("-")).then(save_input).transpose()?;
    let (path, name) = match &piped {
        Some(saved) => (saved.path(), "standard input".to_owned()),
        None => (args.file.as_path(), args.file.display().to_string()),
    };
    let plan = check(path, args).with_context(|| format!("nothing was imported from {name}"))?;
    let notes: Vec<_> = plan.notes().iter().map(ToString::to_string).collect();
    if !args.remote.json {
        notes.iter().for_each(|note| output::note(format_args!("{name}: {note}")));
    }
    store(&client, &plan).await?;
    if args.remote.json {
        output::line(json!({"rows": plan.row_count(), "key": plan.key_column(), "notes": notes}))?;
    } else {
        let keyed = plan.key_column().map(|column| format!(", keyed by \"{column}\"")).unwrap_or_default();
        output::line(format_args!("imported {}{keyed}", counted(plan.row_count(), "row")))?;
    }
    Ok(Exit::Done)
}

/// A file is read twice, which a pipe does not allow.
fn save_input() -> Result<NamedTempFile> {
    let save = || {
        let mut file = NamedTempFile::new()?;
        io::copy(&mut io::stdin().lock(), &mut file).map(|_| file)
    };
    save().context("cannot copy standard input to a temporary file")
}

fn check(path: &Path, args: &Args) -> Result<Plan, gmu_rows::Error> {
    let options = Options {
        key: args.key.clone(),
        format: args.format,
        encoding: args.encoding,
        delimiter: args.delimiter,
        header_line: args.header_line,
        on_repeat: args.on_repeat,
        limits: Limits { max_key_bytes: MAX_KEY_BYTES, max_value_bytes: MAX_VALUE_BYTES },
    };
    let mut progress = Progress::new();
    gmu_rows::check(path, &options, |read| {
        progress.show(|| format!("checking the file: {}%", percent(read.read_bytes, read.total_bytes)));
    })
}

async fn store(client: &Client, plan: &Plan) -> Result<()> {
    let (mut rows, total) = (plan.rows()?, plan.row_count());
    let (mut in_flight, mut progress) = (JoinSet::new(), Progress::new());
    let (mut stored, mut failure, mut writer) = (0, None, CollectionWriter::default());
    loop {
        while failure.is_none() && in_flight.len() < BATCHES_IN_FLIGHT {
            match next_batch(client, &mut rows, &mut writer, &mut stored).await {
                Ok(batch) if batch.is_empty() => break,
                Ok(batch) => drop(in_flight.spawn(store_batch(client.clone(), batch))),
                Err(cause) => failure = Some(cause),
            }
        }
        // Batches in flight are awaited after a failure too, so that the count is true.
        match in_flight.join_next().await.transpose()? {
            Some(Ok(rows)) => stored += rows,
            Some(Err(cause)) => failure = failure.or(Some(cause)),
            None => break,
        }
        progress.show(|| format!("stored {stored} of {total} rows ({}%)", percent(stored, total)));
    }
    failure.map_or(Ok(()), Err).with_context(|| {
        format!("the import stopped with {stored} of {total} rows stored, and is safe to run again")
    })
}

/// The large collections on its way are stored at once, and counted in `stored`.
async fn next_batch(
    client: &Client,
    rows: &mut Rows<'_>,
    writer: &mut CollectionWriter,
    stored: &mut u64,
) -> Result<Vec<Row>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_ROWS
        && bytes < BATCH_BYTES
        && let Some(row) = rows.next().transpose()?
    {
        if writer.wants(&borrowed(&row)) {
            writer.write(client, borrowed(&row)).await.with_context(|| format!("line {}", row.line))?;
            *stored += u64::from(!row.attributes.more);
        } else {
            bytes += row.key.len() + row.value.len();
            batch.push(row);
        }
    }
    Ok(batch)
}

async fn store_batch(client: Client, batch: Vec<Row>) -> Result<u64> {
    let (count, line) = (batch.len() as u64, batch[0].line);
    let puts = Conditional::new().then(batch.into_iter().map(|row| borrowed(&row).put()));
    client.run(puts).await.with_context(|| format!("the rows from line {line}"))?;
    Ok(count)
}

fn borrowed(Row { key, value, attributes, .. }: &Row) -> RowRef<'_> {
    let gmu_rows::Attributes { kind, expires_unix_millis, more } = *attributes;
    RowRef { key, value, kind, expires_unix_millis, more }
}
