//! Writes an RDB file, by way of a spool: counts and the version stand before what decides them.

use std::io::{Read, Seek, SeekFrom, Write};

use super::output::{push_number, push_string, push_wide_number};
use super::{Encoder, Servers};
use crate::codes::{self, Version, marker};
use crate::{Error, Part, payload};

const CHUNK_BYTES: usize = 64 << 10;

/// Writes an RDB file. It holds one part of one value at a time, and the consumer groups of one stream.
pub struct Writer<S> {
    spool: S,
    /// What belongs at the end of the spool.
    unwritten: Vec<u8>,
    version: Version,
    servers: Servers,
    is_disputed: bool,
    /// A collection with more parts to come, and the place of its count in the spool.
    unfinished: Option<(Encoder, Option<u64>)>,
}

impl<S: Read + Write + Seek> Writer<S> {
    /// `spool` is empty, such as a new temporary file, and needs no buffer.
    pub fn new(spool: S, servers: Servers) -> Self {
        Self {
            spool,
            unwritten: Vec::new(),
            version: Version::REDIS_6,
            servers,
            is_disputed: false,
            unfinished: None,
        }
    }

    /// Whether it has written something that only the chosen [`Servers`] can read.
    pub fn is_disputed(&self) -> bool {
        self.is_disputed
    }

    /// Puts the keys that follow in this database.
    pub fn select(&mut self, database: u64) {
        self.unwritten.push(marker::DATABASE);
        push_number(&mut self.unwritten, database);
    }

    /// Adds a key. For the later parts of a collection, only the part counts.
    pub fn add(&mut self, key: &[u8], expires_unix_millis: Option<u64>, part: Part<'_>) -> Result<(), Error> {
        let (mut encoder, place) = match self.unfinished.take() {
            Some(unfinished) => unfinished,
            None => {
                let mut encoder = Encoder::new(part.kind);
                encoder.stream.servers = self.servers;
                self.begin(key, expires_unix_millis, encoder.version(), encoder.code());
                (encoder, part.more.then(|| self.reserve_count()).transpose()?)
            }
        };
        encoder.add(part.bytes)?;
        self.is_disputed |= encoder.stream.is_disputed;
        match place {
            None => encoder.finish_whole(&mut self.unwritten),
            Some(_) if part.more => {
                self.unwritten.append(&mut encoder.body);
                self.unfinished = Some((encoder, place));
            }
            Some(place) => {
                let (count, body) = encoder.finish();
                self.unwritten.extend(body);
                self.fill_in_count(place, count)?;
            }
        }
        self.write_beyond(CHUNK_BYTES)
    }

    fn reserve_count(&mut self) -> Result<u64, Error> {
        let place = self.spool.stream_position()? + self.unwritten.len() as u64;
        push_wide_number(&mut self.unwritten, 0);
        Ok(place)
    }

    fn fill_in_count(&mut self, place: u64, count: u64) -> Result<(), Error> {
        self.write_beyond(0)?;
        self.spool.seek(SeekFrom::Start(place))?;
        push_wide_number(&mut self.unwritten, count);
        self.write_beyond(0)?;
        Ok(self.spool.seek(SeekFrom::End(0)).map(drop)?)
    }

    /// Adds a key whose value a server has given as a payload.
    pub fn add_payload(
        &mut self,
        key: &[u8],
        expires_unix_millis: Option<u64>,
        payload: &[u8],
    ) -> Result<(), Error> {
        let (version, code, body) = payload::open(payload)?;
        self.begin(key, expires_unix_millis, version, code);
        self.unwritten.extend_from_slice(body);
        self.write_beyond(CHUNK_BYTES)
    }

    /// Writes the whole file to `output`.
    pub fn finish(mut self, mut output: impl Write) -> std::io::Result<()> {
        self.unwritten.push(marker::END);
        self.spool.write_all(&self.unwritten)?;
        self.spool.rewind()?;
        let (mut checksum, mut chunk) = (codes::checksum(), self.version.header().into_bytes());
        while !chunk.is_empty() {
            checksum.update(&chunk);
            output.write_all(&chunk)?;
            chunk.clear();
            Read::by_ref(&mut self.spool).take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
        }
        output.write_all(&checksum.finalize().to_le_bytes())?;
        output.flush()
    }

    fn begin(&mut self, key: &[u8], expires_unix_millis: Option<u64>, version: Version, code: u8) {
        self.version = self.version.max(version);
        if let Some(millis) = expires_unix_millis {
            self.unwritten.push(marker::DEADLINE_MILLIS);
            self.unwritten.extend(millis.to_le_bytes());
        }
        self.unwritten.push(code);
        push_string(&mut self.unwritten, key);
    }

    fn write_beyond(&mut self, bytes: usize) -> Result<(), Error> {
        if self.unwritten.len() > bytes {
            self.spool.write_all(&self.unwritten)?;
            self.unwritten.clear();
        }
        Ok(())
    }
}
