//! `gmu watch`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::pin::pin;

use anyhow::{Context, Result};
use gmu_client::{Change, Client, Cursor, Effect, Range};
use gmu_proto::v1::watch_response::change::Op;
use gmu_proto::{json, v1};
use serde_json::{Value, json};

use crate::exit::Exit;
use crate::interruption::interrupted;
use crate::keys::wire_form;
use crate::output::{self, OneLine};
use crate::remote::Remote;

#[derive(clap::Args)]
pub struct Args {
    /// What the keys start with; every key if left out
    prefix: Option<OsString>,
    /// Watch only the key that equals the prefix
    #[arg(long, requires = "prefix")]
    exact: bool,
    /// Go on from this cursor, which an earlier watch has printed
    #[arg(long, value_name = "CURSOR")]
    from: Option<String>,
    /// First print the keys that exist, as puts
    #[arg(long, conflicts_with = "from")]
    list: bool,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn run(args: &Args) -> Result<Exit> {
    let (client, prefix) =
        (args.remote.connect().await?, args.prefix.as_deref().map_or(&[][..], OsStrExt::as_bytes));
    let from = args.from.as_deref().map(Cursor::from);
    let mut watch = match args.exact {
        true => client.watch_key(prefix, from.as_ref()).await?,
        false => client.watch(prefix, from.as_ref()).await?,
    };
    if args.list {
        list(args, &client, prefix).await?;
    }
    let mut interrupted = pin!(interrupted()?);
    match args.remote.json {
        true => print(args, &[], Some(&watch.cursor()))?,
        false => output::note(format_args!("watching from {}", watch.cursor())),
    }
    loop {
        let event = tokio::select! {
            event = watch.next_event() => event,
            () = &mut interrupted => break,
        };
        let event = event.with_context(|| format!("the watch has ended at the cursor {}", watch.cursor()))?;
        print(args, &Vec::from_iter(event.changes.into_iter().map(wire_change)), Some(&event.cursor))?;
    }
    output::note(format_args!("to go on, add --from {}", watch.cursor()));
    Ok(Exit::Done)
}

/// Only what follows the whole list has a cursor.
async fn list(args: &Args, client: &Client, prefix: &[u8]) -> Result<()> {
    let range = Range::default().prefix(prefix).limit(args.exact.into());
    let mut scan = client.scan_in_parts(range).await?;
    while let Some(page) = scan.next_page().await? {
        let rows = page.into_iter().filter(|(key, _)| !args.exact || key == prefix);
        let put = |(key, stored)| v1::watch_response::Change {
            key,
            stored: Some(wire_form(&stored)),
            ..Default::default()
        };
        print(args, &Vec::from_iter(rows.map(put)), None)?;
    }
    Ok(())
}

fn print(args: &Args, changes: &[v1::watch_response::Change], cursor: Option<&Cursor>) -> Result<()> {
    if args.remote.json {
        let changes = Value::from_iter(changes.iter().map(json::change));
        return Ok(output::line(json!({"cursor": cursor.map(Cursor::to_string), "changes": changes}))?);
    }
    for change in changes {
        let (key, stored) = (OneLine(&change.key), change.stored.clone().unwrap_or_default());
        output::line(match change.op() {
            Op::Put if change.value_omitted => format!("change\t{key}\t{}", stored.r#type().name()),
            Op::Put => format!("put\t{key}\t{}", OneLine(&stored.value)),
            Op::Delete => format!("delete\t{key}"),
            Op::Expire => format!("expire\t{key}"),
        })?;
    }
    Ok(())
}

fn wire_change(Change { key, version, effect, .. }: Change) -> v1::watch_response::Change {
    let bare = v1::Stored { version: version.0, ..v1::Stored::default() };
    let (op, stored) = match &effect {
        Effect::Put(stored) => (Op::Put, wire_form(stored)),
        Effect::Changed(kind) => (Op::Put, v1::Stored { r#type: v1::Type::from(*kind).into(), ..bare }),
        Effect::Expired => (Op::Expire, bare),
        _ => (Op::Delete, bare),
    };
    v1::watch_response::Change {
        key,
        op: op.into(),
        stored: Some(stored),
        value_omitted: matches!(effect, Effect::Changed(_)),
    }
}
