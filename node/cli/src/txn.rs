//! `gmu txn`.

use std::io;

use anyhow::Result;
use gmu_client::{Conditional, Executed, TransactionId};
use gmu_proto::MAX_REQUEST_BYTES;
use serde_json::{Value, json};

use crate::{
    exit::Exit,
    keys, output,
    remote::{ReadFlags, Remote},
};

const EXAMPLE: &str = r#"Example:
  gmu txn '{"if":   [{"key": "lock", "exists": false}],
            "then": [{"op": "put", "key": "lock", "value": "mine"}],
            "else": [{"op": "get", "key": "lock"}]}'

A condition has a key and one of exists, value, version and version_not. An op is get, put or delete."#;

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The transaction, as POST /v1/txn takes it; standard input if left out
    #[arg(value_name = "JSON")]
    document: Option<String>,
    /// A unique name. For ten minutes, running the command again with it applies nothing twice
    #[arg(long)]
    id: Option<String>,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn run(args: &Args) -> Result<Exit> {
    let mut conditional = match args.document.as_deref() {
        None | Some("-") => Conditional::from_json(&keys::read_input("transaction", MAX_REQUEST_BYTES)?)?,
        Some(document) => Conditional::from_json(document.as_bytes())?,
    };
    if let Some(id) = &args.id {
        conditional = conditional.with_id(TransactionId::new(id));
    }
    let executed = args.remote.connect_for(&args.reading).await?.run(conditional).await?;
    let printed = if args.remote.json { output::line(to_json(&executed)) } else { print(&executed) };
    match printed {
        // Scripts act on the exit code, so a closed pipe must not turn "no" into "done".
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(anyhow::Error::new(cause).context("the transaction ran, but its result cannot be printed"))
        }
        _ => Ok(if executed.succeeded { Exit::Done } else { Exit::No }),
    }
}

fn to_json(executed: &Executed) -> Value {
    let reads = executed.reads.iter().map(|(key, read)| keys::entry_json(key, read.as_ref()));
    json!({
        "succeeded": executed.succeeded,
        "version": executed.version.map(|version| version.to_string()),
        "replayed": executed.replayed,
        "reads": (!executed.reads_lost).then(|| reads.collect::<Value>()),
    })
}

fn print(executed: &Executed) -> io::Result<()> {
    output::note(if executed.succeeded { "succeeded" } else { "a condition does not hold" });
    if executed.replayed {
        output::note("this id had already committed, so nothing was applied again");
    }
    if executed.reads_lost {
        output::note("its reads were too large to keep for a replay");
    }
    executed.reads.iter().try_for_each(|(key, read)| keys::print_read(key, read.as_ref()))
}
