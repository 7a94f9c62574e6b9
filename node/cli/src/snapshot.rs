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
use gmu_client::{Client, Stored};
use gmu_proto::v1;

use crate::exit::Exit;
use crate::output::counted;
use crate::progress::Progress;
use crate::remote::{Reading, Remote};
use crate::{keys, output};

const SPOOL_FAILED: &str = "cannot write a temporary file; set TMPDIR to a folder with room for the output";

type Spool = BufWriter<File>;

#[derive(clap::Args)]
pub struct Scan {
    /// What the keys start with; every key if left out
    prefix: Option<OsString>,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Export {
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn scan(args: &Scan) -> Result<Exit> {
    let snapshot = Snapshot {
        client: args.remote.connect_for(&args.reading).await?,
        prefix: args.prefix.as_deref().map_or(&[], OsStrExt::as_bytes),
        limit: args.limit.unwrap_or(u64::MAX),
        write: if args.remote.json {
            |spool, key, stored| writeln!(spool, "{}", keys::entry_json(key, Some(stored)))
        } else {
            |spool, key, stored| keys::write_entry(spool, key, stored)
        },
    };
    snapshot.print().await
}

pub async fn export(args: &Export) -> Result<Exit> {
    let snapshot = Snapshot {
        client: args.remote.connect().await?,
        prefix: &[],
        limit: u64::MAX,
        write: |spool, key, &Stored { ref value, kind, expires_unix_millis, .. }| {
            let kind = match kind.into() {
                v1::Type::String => gmu_rows::Kind::String,
                v1::Type::Hash => gmu_rows::Kind::Hash,
            };
            gmu_rows::write_export_line(spool, key, value, gmu_rows::Attributes { kind, expires_unix_millis })
        },
    };
    snapshot.print().await
}

struct Snapshot<'a> {
    client: Client,
    prefix: &'a [u8],
    limit: u64,
    write: fn(&mut Spool, &[u8], &Stored) -> io::Result<()>,
}

impl Snapshot<'_> {
    async fn print(&self) -> Result<Exit> {
        let mut file = self.spool().await?;
        file.rewind()?;
        let mut stdout = io::stdout().lock();
        io::copy(&mut file, &mut stdout).and_then(|_| stdout.flush()).context("cannot write the output")?;
        Ok(Exit::Done)
    }

    async fn spool(&self) -> Result<File> {
        let mut starts = 0;
        loop {
            starts += 1;
            let scan = self.client.scan(self.prefix).await?;
            match self.read(scan).await {
                Err(cause) if gmu_backup::may_start_again(starts, &cause) => {
                    output::note(format_args!("starting again from a new snapshot ({cause})"));
                }
                result => return result,
            }
        }
    }

    async fn read(&self, mut scan: gmu_client::Scan) -> Result<File> {
        let mut spool = BufWriter::new(tempfile::tempfile().context(SPOOL_FAILED)?);
        let (mut progress, mut count) = (Progress::new(), 0);
        while count < self.limit
            && let Some(page) = scan.next_page().await?
        {
            for (_, (key, stored)) in (count..self.limit).zip(&page) {
                (self.write)(&mut spool, key, stored).context(SPOOL_FAILED)?;
                count += 1;
            }
            progress.show(|| format!("read {}", counted(count, "key")));
        }
        spool.into_inner().context(SPOOL_FAILED)
    }
}
