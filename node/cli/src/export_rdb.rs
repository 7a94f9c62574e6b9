//! `gmu export --rdb`: writes the store as a file that Redis and Valkey load.

use std::fs::File;
use std::io::{self, IsTerminal};

use anyhow::{Context, Result, ensure};
use gmu_client::{Client, Range};
use gmu_dump::{Part, Servers, Writer};
use gmu_engine::{Database, Databases};

use crate::exit::Exit;
use crate::output::{self, counted};
use crate::progress::Progress;
use crate::remote::Remote;
use crate::snapshot::{SPOOL_FAILED, with_restarts};

pub async fn run(remote: &Remote, servers: Servers) -> Result<Exit> {
    ensure!(!io::stdout().is_terminal(), "an RDB file is binary; send it to a file, with > dump.rdb");
    let client = remote.connect().await?;
    let writer = with_restarts(async || spool(&client, remote.database, servers).await).await?;
    if writer.is_disputed() {
        let remedy = match servers {
            Servers::Older => {
                "this file is for Redis 7.0, so for Redis 8.8 or Valkey 9.1 pass --newer-server"
            }
            Servers::Newer => {
                "this file is for Redis 8.8 or Valkey 9.1, so for Redis 7.0 drop --newer-server"
            }
        };
        output::note(format_args!(
            "a stream has a value of a length that servers store in different ways; {remedy}"
        ));
    }
    writer.finish(io::stdout().lock()).context("cannot write the output")?;
    Ok(Exit::Done)
}

/// The first database stands for them all, as it is the default. Each is read from a snapshot of its own.
///
/// The two errors are those of [`with_restarts`].
async fn spool(client: &Client, named: Database, servers: Servers) -> Result<Result<Writer<File>>> {
    let databases = match named {
        Database::FIRST => gmu_backup::databases_in_use(client).await?,
        _ => Databases::only(named),
    };
    let mut writer = Writer::new(tempfile::tempfile().context(SPOOL_FAILED)?, servers);
    let (mut progress, mut count) = (Progress::new(), 0);
    for database in databases.iter() {
        writer.select(database.number().into());
        let mut scan = client.in_database(database).scan_in_parts(Range::default()).await?;
        loop {
            let page = match scan.next_page().await {
                Ok(Some(page)) => page,
                Ok(None) => break,
                Err(cause) => return Ok(Err(cause.into())),
            };
            for (key, stored) in &page {
                let part = Part { kind: stored.kind.into(), bytes: &stored.value, more: stored.more };
                writer.add(key, stored.expires_unix_millis, part).context(SPOOL_FAILED)?;
                count += u64::from(!stored.more);
            }
            progress.show(|| format!("read {}", counted(count, "key")));
        }
    }
    Ok(Ok(writer))
}
