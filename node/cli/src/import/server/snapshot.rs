//! Receives the RDB file that a server sends to a new replica.

use std::{fs::File, io::Write};

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;

use super::SPOOL_FAILED;
use super::connection::{Answer, Connection, NOT_REDIS};
use crate::progress::Progress;

pub fn copy(connection: &mut Connection, file: &mut File) -> Result<Answer<()>> {
    // The server then need not write the file to its disk, nor keep later commands for us. Older ones refuse these.
    for (option, value) in [("capa", "eof"), ("rdb-only", "1")] {
        connection.send(&[b"REPLCONF", option.as_bytes(), value.as_bytes()]);
        let _ = connection.line(b'+')?;
    }
    connection.send(&[b"SYNC"]);
    let announcement = match connection.line(b'$')? {
        Ok(announcement) => announcement,
        Err(refusal) => return Ok(Err(refusal)),
    };
    // It has either the file's length, or a random mark that follows the file.
    let mark = announcement.strip_prefix("EOF:").map(str::as_bytes);
    let length: u64 = if mark.is_some() { u64::MAX } else { announcement.parse().context(NOT_REDIS)? };
    ensure!(mark.is_none_or(|mark| !mark.is_empty()), NOT_REDIS);

    let (mut unwritten, mut written, mut progress) = (Vec::new(), 0, Progress::new());
    loop {
        connection.read_some(&mut unwritten).context("the snapshot broke off")?;
        let end = match mark {
            Some(mark) => memchr::memmem::find(&unwritten, mark),
            None => usize::try_from(length - written).ok().filter(|&left| left <= unwritten.len()),
        };
        // The last bytes may be the start of the mark.
        let ready = end.unwrap_or(unwritten.len().saturating_sub(mark.map_or(0, <[u8]>::len)));
        file.write_all(&unwritten[..ready]).context(SPOOL_FAILED)?;
        if end.is_some() {
            return Ok(Ok(()));
        }
        unwritten.drain(..ready);
        written += ready as u64;
        progress.show(|| format!("received {} of the snapshot", HumanBytes(written)));
    }
}
