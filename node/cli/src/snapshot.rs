//! `gmu scan` and `gmu export`.
//!
//! Both read into a temporary file first. A slow reader then cannot outlast the snapshot, and a scan that
//! breaks off can start again, so what is printed is always one whole snapshot.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::io::{BufWriter, Seek, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use gmu_client::{Client, Range, Stored};
use gmu_dump::Servers;

use crate::exit::Exit;
use crate::output::counted;
use crate::progress::Progress;
use crate::remote::{ReadFlags, Remote};
use crate::{export_rdb, keys, output};

pub const SPOOL_FAILED: &str =
    "cannot write a temporary file; set TMPDIR to a folder with room for the output";

type Spool = BufWriter<File>;

#[derive(clap::Args)]
pub struct Scan {
    /// What the keys start with; every key if left out
    prefix: Option<OsString>,
    /// Begin at this key
    #[arg(long, value_name = "KEY")]
    start: Option<OsString>,
    /// Stop before this key
    #[arg(long, value_name = "KEY")]
    end: Option<OsString>,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    reading: ReadFlags,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Export {
    /// Write a file for Redis or Valkey to load. It has every database, unless --database names one besides 0
    #[arg(long)]
    rdb: bool,
    /// Write streams for Redis 8.8 or Valkey 9.1, not Redis 7.0. A note says when it matters
    #[arg(long, requires = "rdb")]
    newer_server: bool,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn scan(args: &Scan) -> Result<Exit> {
    let [prefix, start, end] =
        [&args.prefix, &args.start, &args.end].map(|it| it.as_deref().map_or(&[][..], OsStrExt::as_bytes));
    let snapshot = Snapshot {
        client: args.remote.connect_for(&args.reading).await?,
        range: Range::default().prefix(prefix).start(start).end(end).limit(args.limit.unwrap_or(0)),
        limit: args.limit.unwrap_or(u64::MAX),
        first_line: |_| None,
        write: if args.remote.json {
            |spool, key, stored| writeln!(spool, "{}", keys::entry_json(key, Some(stored)))
        } else {
            |spool, key, stored| keys::write_entry(spool, key, stored)
        },
    };
    snapshot.print().await
}

pub async fn export(args: &Export) -> Result<Exit> {
    if args.rdb {
        let servers = if args.newer_server { Servers::Newer } else { Servers::Older };
        return export_rdb::run(&args.remote, servers).await;
    }
    let snapshot = Snapshot {
        client: args.remote.connect().await?,
        range: Range::default(),
        limit: u64::MAX,
        first_line: |stored| {
            attributes_of(stored).need_second_format().then_some(gmu_rows::SECOND_FORMAT_LINE)
        },
        write: |spool, key, stored| {
            gmu_rows::write_export_line(spool, key, &stored.value, attributes_of(stored))
        },
    };
    snapshot.print().await
}

fn attributes_of(&Stored { kind, expires_unix_millis, more, .. }: &Stored) -> gmu_rows::Attributes {
    gmu_rows::Attributes { kind: kind.into(), expires_unix_millis, more }
}

struct Snapshot {
    client: Client,
    range: Range,
    limit: u64,
    /// What the output must begin with, if it has this value anywhere.
    first_line: fn(&Stored) -> Option<&'static str>,
    write: fn(&mut Spool, &[u8], &Stored) -> io::Result<()>,
}

impl Snapshot {
    async fn print(&self) -> Result<Exit> {
        let (first_line, mut file) = with_restarts(async || {
            let scan = self.client.scan_in_parts(self.range.clone()).await?;
            Ok(self.spool(scan).await)
        })
        .await?;
        file.rewind()?;
        let mut stdout = io::stdout().lock();
        let copied = stdout.write_all(first_line.as_bytes()).and_then(|()| io::copy(&mut file, &mut stdout));
        copied.and_then(|_| stdout.flush()).context("cannot write the output")?;
        Ok(Exit::Done)
    }

    async fn spool(&self, mut scan: gmu_client::Scan) -> Result<(&'static str, File)> {
        let mut spool = BufWriter::new(tempfile::tempfile().context(SPOOL_FAILED)?);
        let (mut progress, mut count, mut first_line) = (Progress::new(), 0, None);
        while count < self.limit
            && let Some(page) = scan.next_page().await?
        {
            let mut page = page.iter();
            while count < self.limit
                && let Some((key, stored)) = page.next()
            {
                (self.write)(&mut spool, key, stored).context(SPOOL_FAILED)?;
                first_line = first_line.or((self.first_line)(stored));
                count += u64::from(!stored.more);
            }
            progress.show(|| format!("read {}", counted(count, "key")));
        }
        Ok((first_line.unwrap_or_default(), spool.into_inner().context(SPOOL_FAILED)?))
    }
}

/// Runs `read` again whenever its scan breaks off, which it reports as the inner error.
///
/// The outer error is for a scan that could not begin. It is final, since the client has retried that for its timeout.
pub async fn with_restarts<T>(read: impl AsyncFn() -> Result<Result<T>>) -> Result<T> {
    let mut starts = 0;
    loop {
        starts += 1;
        match read().await? {
            Err(cause) if gmu_backup::may_start_again(starts, &cause) => {
                output::note(format_args!("starting again from a new snapshot ({cause})"));
            }
            result => return result,
        }
    }
}
