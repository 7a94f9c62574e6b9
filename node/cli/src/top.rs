//! `gmu top`.

use std::io::{self, Write};

use anyhow::Result;
use gmu_intent::Top;

use crate::{exit::Exit, output, remote::Remote};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn run(args: &Args) -> Result<Exit> {
    let top = args.remote.connect_as_admin().await?.top().await?;
    if args.remote.json {
        output::line(serde_json::to_string(&top)?)?;
    } else {
        write(io::stdout().lock(), &top)?;
    }
    if !top.silent_nodes.is_empty() {
        output::note(format_args!("these nodes did not answer: {}", top.silent_nodes.join(", ")));
    }
    Ok(Exit::Done)
}

fn write(mut out: impl Write, top: &Top) -> io::Result<()> {
    writeln!(out, "The last 10 to 20 seconds on {}.", top.nodes.join(", "))?;
    for (title, list) in [("READS/S", &top.read), ("WRITES/S", &top.written), ("CONTENDED/S", &top.contended)]
    {
        writeln!(out, "\n{title:>11}  DATABASE  KEY")?;
        for hot in list {
            writeln!(out, "{:11.1}  {:8}  {}", hot.per_second, hot.database, hot.key)?;
        }
    }
    Ok(())
}
