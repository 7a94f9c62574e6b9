//! `gmu get`, `gmu put` and `gmu del`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read, Write},
    os::unix::ffi::OsStrExt,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use gmu_client::{Attributes, Conditional, Operation, Stored};
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_proto::{json, text, v1};
use serde_json::{Value, json};

use crate::{
    exit::Exit,
    output::{self, OneLine},
    remote::{ReadFlags, Remote},
};

#[derive(clap::Args)]
pub struct Get {
    /// One key prints its value exactly; several print a line each, with the key, a tab and the value
    #[arg(required = true, value_name = "KEY")]
    keys: Vec<OsString>,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Put {
    /// The key to write
    key: OsString,
    /// Its value; standard input if left out
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Let the key expire after this time, such as 30s or 1h
    #[arg(long, value_name = "DURATION", value_parser = text::parse_ttl_millis)]
    ttl: Option<u64>,
    /// hash, list, set, zset or stream, if the value is a collection as gmu get prints it
    #[arg(long, value_name = "TYPE", default_value = "string", value_parser = v1::Type::named)]
    r#type: v1::Type,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Del {
    /// The keys to delete; they need not exist
    #[arg(required = true, value_name = "KEY")]
    keys: Vec<OsString>,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn get(args: &Get) -> Result<Exit> {
    let keys = || args.keys.iter().map(|key| key.as_bytes());
    let reads = args.remote.connect_for(&args.reading).await?.get_many(keys()).await?;
    for (key, read) in keys().zip(&reads) {
        match read {
            _ if args.remote.json => output::line(entry_json(key, read.as_ref()))?,
            Some(stored) if reads.len() == 1 => print_value(&stored.value)?,
            _ => print_read(key, read.as_ref())?,
        }
    }
    Ok(if reads.contains(&None) { Exit::No } else { Exit::Done })
}

pub async fn put(args: &Put) -> Result<Exit> {
    let value = match &args.value {
        Some(value) => value.as_bytes().to_vec(),
        None => read_input("value", MAX_VALUE_BYTES)?,
    };
    let attributes =
        args.ttl.map(Duration::from_millis).map(Attributes::ttl).unwrap_or_default().kind(args.r#type.into());
    let version = args.remote.connect().await?.put_with(args.key.as_bytes(), value, attributes).await?;
    if args.remote.json {
        output::line(json!({"version": version.to_string()}))?;
    }
    Ok(Exit::Done)
}

pub async fn del(args: &Del) -> Result<Exit> {
    let deletes = args.keys.iter().map(|key| Operation::delete(key.as_bytes()));
    let executed = args.remote.connect().await?.run(Conditional::new().then(deletes)).await?;
    if args.remote.json {
        output::line(json!({"version": executed.version.map(|version| version.to_string())}))?;
    }
    Ok(Exit::Done)
}

pub fn entry_json(key: &[u8], stored: Option<&Stored>) -> Value {
    json::entry(key, stored.map(wire_form).as_ref())
}

pub fn wire_form(stored: &Stored) -> v1::Stored {
    v1::Stored {
        value: stored.value.clone(),
        version: stored.version.0,
        r#type: v1::Type::from(stored.kind).into(),
        expires_unix_millis: stored.expires_unix_millis,
        more: stored.more,
    }
}

pub fn write_entry(mut writer: impl Write, key: &[u8], stored: &Stored) -> io::Result<()> {
    writeln!(writer, "{}\t{}", OneLine(key), OneLine(&stored.value))
}

pub fn print_read(key: &[u8], read: Option<&Stored>) -> io::Result<()> {
    let Some(stored) = read else {
        output::note(format_args!("gmu: the key \"{}\" does not exist", OneLine(key)));
        return Ok(());
    };
    write_entry(io::stdout().lock(), key, stored)
}

/// Reads all of standard input, in place of an argument that was left out.
pub fn read_input(what: &str, limit_bytes: usize) -> Result<Vec<u8>> {
    ensure!(!io::stdin().is_terminal(), "give the {what} as an argument, or pipe it to standard input");
    let mut input = Vec::new();
    io::stdin().take(limit_bytes as u64 + 1).read_to_end(&mut input).context("cannot read standard input")?;
    ensure!(input.len() <= limit_bytes, "the {what} is over the limit of {limit_bytes} bytes");
    Ok(input)
}

/// A file or a pipe gets the exact bytes. Only a terminal gets a newline, to keep the prompt off the value.
fn print_value(value: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(value)?;
    if stdout.is_terminal() && !value.ends_with(b"\n") {
        stdout.write_all(b"\n")?;
    }
    stdout.flush()
}
