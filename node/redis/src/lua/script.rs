//! A script's text, and the flags on its first line.

use bytes::Bytes;

use crate::fault::{CommandResult, Fault, quoted};
use crate::limits::SCRIPT_SOURCE_BYTES;

/// Only the first has an effect.
pub const FLAGS: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

pub struct Script {
    pub body: Bytes,
    /// Its SHA-1, in hexadecimal.
    pub digest: String,
    /// None unless it starts with `#!lua`.
    may_write: Option<bool>,
}

impl Script {
    pub fn new(body: Bytes) -> CommandResult<Self> {
        if body.len() > SCRIPT_SOURCE_BYTES {
            return Err(Fault::err(format_args!(
                "the script has {} bytes; the limit is {SCRIPT_SOURCE_BYTES}",
                body.len()
            )));
        }
        let digest = digest(&body);
        Self::stored(body, digest.as_bytes())
    }

    /// For a body that was found under this digest.
    pub fn stored(body: Bytes, digest: &[u8]) -> CommandResult<Self> {
        let may_write = body.starts_with(b"#!").then(|| may_write(&body)).transpose()?;
        Ok(Self { digest: String::from_utf8_lossy(digest).to_ascii_lowercase(), body, may_write })
    }

    /// The Lua code. It keeps the first line's end, so that lines keep their numbers.
    pub fn source(&self) -> &[u8] {
        &self.body[self.may_write.and_then(|_| memchr::memchr(b'\n', &self.body)).unwrap_or(0)..]
    }

    pub fn declares_writes(&self) -> bool {
        self.may_write == Some(true)
    }

    pub fn declares_no_writes(&self) -> bool {
        self.may_write == Some(false)
    }
}

pub fn digest(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

fn may_write(body: &[u8]) -> CommandResult<bool> {
    let unexpected = |what: &str, word: &[u8]| Fault::err(format_args!("{what}: {}", quoted(word)));
    let line = &body[..memchr::memchr(b'\n', body).ok_or_else(|| Fault::err("Invalid script shebang"))?];
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    if let Some(engine) = words.next().filter(|engine| engine != b"#!lua") {
        return Err(unexpected("Unexpected engine in script shebang", engine));
    }
    let mut may_write = true;
    for word in words {
        let flags =
            word.strip_prefix(b"flags=").ok_or_else(|| unexpected("Unknown lua shebang option", word))?;
        for flag in flags.split(|&byte| byte == b',').filter(|flag| !flag.is_empty()) {
            FLAGS
                .map(str::as_bytes)
                .contains(&flag)
                .then_some(())
                .ok_or_else(|| unexpected("Unexpected flag in script shebang", flag))?;
            may_write &= flag != FLAGS[0].as_bytes();
        }
    }
    Ok(may_write)
}
