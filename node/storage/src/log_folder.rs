//! The log's files on a real disk.

use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::thread;
use std::time::Instant;

use crate::log;

const READ_BUFFER_BYTES: usize = 256 << 10;
/// A disk syncs nothing while it is told of freed blocks. So a file is freed in steps, with as long a rest after each.
const FREED_AT_ONCE_BYTES: u64 = 256 << 10;

const PAGE_BYTES: usize = 4 << 10;
const PAGES_AHEAD: u64 = 64;

/// The folder is made along with its first file.
#[derive(Clone)]
pub struct LogFolder(pub PathBuf);

/// A sync costs about twice as much if the file has grown, as its size must be stored too. So while writes are small,
/// zeros are written ahead of them. No frame begins with zeros, so a replay ends there.
pub struct LogFile {
    file: File,
    length: u64,
    /// A moving average.
    usual_write_bytes: usize,
}

impl LogFolder {
    fn sync(&self) -> io::Result<()> {
        File::open(&self.0)?.sync_all()
    }
}

impl log::Files for LogFolder {
    type File = LogFile;

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let entries = match self.0.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry?;
            Ok((entry.file_name().to_string_lossy().into_owned(), entry.metadata()?.len()))
        };
        entries.map(describe).collect()
    }

    fn read(&self, name: &str) -> io::Result<impl Read> {
        Ok(BufReader::with_capacity(READ_BUFFER_BYTES, File::open(self.0.join(name))?))
    }

    fn open(&self, name: &str) -> io::Result<LogFile> {
        fs::create_dir_all(&self.0)?;
        let file = File::options().write(true).create(true).truncate(false).open(self.0.join(name))?;
        File::open(self.0.join(".."))?.sync_all()?;
        self.sync()?;
        Ok(LogFile { length: file.metadata()?.len(), file, usual_write_bytes: 0 })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))?;
        self.sync()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.0.join(name);
        let file = File::options().write(true).open(&path)?;
        for step in (0..file.metadata()?.len() / FREED_AT_ONCE_BYTES).rev() {
            let began = Instant::now();
            file.set_len(step * FREED_AT_ONCE_BYTES)?;
            thread::sleep(began.elapsed());
        }
        fs::remove_file(path)
    }
}

impl log::File for LogFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        self.file.write_all_at(bytes, offset)?;
        self.usual_write_bytes = (15 * self.usual_write_bytes + bytes.len()) / 16;
        let pages = if end > self.length && self.usual_write_bytes < PAGE_BYTES { PAGES_AHEAD } else { 0 };
        self.length = self.length.max(end);
        // Page by page, or the kernel may cache them as one piece, which each sync would then have to go through.
        for _ in 0..pages {
            self.file.write_all_at(&[0; PAGE_BYTES], self.length)?;
            self.length += PAGE_BYTES as u64;
        }
        Ok(())
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.length = length;
        self.file.set_len(length)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }
}
