//! `gmu import`: checks a whole file, or a whole copy of a server, and only then stores it.

mod dump;
mod rows;
mod server;
mod storing;

use std::{
    ffi::OsString,
    fs::File,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

use crate::{exit::Exit, output, remote::Remote};

#[derive(clap::Args)]
pub struct Args {
    /// A CSV, TSV, JSON Lines or RDB file, - for standard input, or the redis:// or rediss:// URL of a server
    file: PathBuf,
    /// Put this before every key
    #[arg(long, value_name = "TEXT")]
    prefix: Option<OsString>,
    #[command(flatten)]
    rows: rows::Flags,
    /// Leave out the keys that gmu cannot keep, instead of refusing everything
    #[arg(long, help_heading = "From Redis")]
    skip_unsupported: bool,
    #[command(flatten)]
    tls: server::Tls,
    #[command(flatten)]
    pub remote: Remote,
}

impl Args {
    fn prefix(&self) -> &[u8] {
        self.prefix.as_deref().map_or(&[], OsStrExt::as_bytes)
    }

    /// With `--json`, the result has the notes instead.
    fn show_note(&self, name: &str, note: impl std::fmt::Display) {
        if !self.remote.json {
            output::note(format_args!("{name}: {note}"));
        }
    }

    fn refuse_flags_for_rows(&self) -> Result<()> {
        match self.rows.any_given() {
            Some(flag) => bail!("{flag} is for CSV, TSV and JSON Lines, and means nothing for Redis's data"),
            None => Ok(()),
        }
    }
}

pub async fn run(args: &Args) -> Result<Exit> {
    let server = server::Address::parse(&args.file)?;
    ensure!(
        !args.tls.is_given() || server.as_ref().is_some_and(|server| server.has_tls),
        "--source-ca and --source-cert are for a rediss:// URL"
    );
    let text = args.file.to_string_lossy();
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    ensure!(
        server.is_some() || !has_port || args.file.exists(),
        "there is no such file; to copy from a server, write its address as redis://HOST:PORT"
    );
    let client = args.remote.connect().await?;
    if let Some(server) = server {
        args.refuse_flags_for_rows()?;
        let name = server.to_string();
        let (file, notes) =
            server::copy(&server, &args.tls, args.remote.timeout).with_context(|| refusal(&name))?;
        return dump::import(&client, dump::DumpFile { name, file, notes, only: server.database }, args)
            .await;
    }
    let piped = (args.file == Path::new("-")).then(save_input).transpose()?;
    let (path, name) = match &piped {
        Some(saved) => (saved.path(), "standard input".to_owned()),
        None => (args.file.as_path(), args.file.display().to_string()),
    };
    if args.rows.format.is_none() && dump::is_dump(path) {
        args.refuse_flags_for_rows()?;
        let file = File::open(path).with_context(|| refusal(&name))?;
        return dump::import(&client, dump::DumpFile { name, file, notes: Vec::new(), only: None }, args)
            .await;
    }
    ensure!(!args.skip_unsupported, "--skip-unsupported is for an RDB file or a redis:// URL");
    rows::import(&client, path, &name, args).await
}

fn refusal(name: &str) -> String {
    format!("nothing was imported from {name}")
}

/// A file is read twice, which a pipe does not allow.
fn save_input() -> Result<NamedTempFile> {
    let save = || {
        let mut file = NamedTempFile::new()?;
        io::copy(&mut io::stdin().lock(), &mut file).map(|_| file)
    };
    save().context("cannot copy standard input to a temporary file")
}
