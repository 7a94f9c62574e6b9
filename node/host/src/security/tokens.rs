//! Tokens and their roles. Only digests are kept, so none can reach a log, and comparing them leaks nothing.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use ring::digest::{SHA256, digest};

use super::Denial;

/// Each allows all that those before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// It may read.
    ReadOnly,
    /// It may write.
    ReadWrite,
    /// It may delete all keys or scripts at once.
    Admin,
}

/// The digest of a token.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token([u8; 32]);

#[derive(PartialEq)]
pub(super) struct Tokens(BTreeMap<Token, Role>);

impl Role {
    /// As in the names of the files of tokens.
    pub fn name(self) -> &'static str {
        ["read-only", "read-write", "admin"][self as usize]
    }

    /// The role of that name.
    pub fn named(name: &[u8]) -> Option<Self> {
        [Self::ReadOnly, Self::ReadWrite, Self::Admin].into_iter().find(|role| role.name().as_bytes() == name)
    }

    /// Fails if this role allows less.
    pub fn require(self, needed: Self) -> Result<(), Denial> {
        if self >= needed { Ok(()) } else { Err(Denial::Weak(needed)) }
    }
}

impl Token {
    /// From its text.
    pub fn new(text: &[u8]) -> Self {
        Self(digest(&SHA256, text).as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    /// From `Bearer TOKEN`, or from the password of `Basic`, which is what a browser can ask for.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let (scheme, text) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("basic") {
            STANDARD.decode(text.trim()).ok()?.splitn(2, |&byte| byte == b':').nth(1).map(Self::new)
        } else {
            scheme.eq_ignore_ascii_case("bearer").then(|| Self::new(text.trim().as_bytes()))
        }
    }
}

impl Tokens {
    /// A file is named for its role, alone or before a dot, as in `admin.previous`.
    pub fn read(folder: &Path) -> anyhow::Result<Self> {
        let mut tokens = BTreeMap::new();
        for entry in
            fs::read_dir(folder).with_context(|| format!("cannot read the folder {}", folder.display()))?
        {
            let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
            let Some(role) = name.as_encoded_bytes().split(|&byte| byte == b'.').next().and_then(Role::named)
            else {
                continue;
            };
            let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).trim_ascii();
            if !text.is_empty() {
                // One token under two roles gets the weaker.
                tokens.entry(Token::new(text)).and_modify(|known| *known = role.min(*known)).or_insert(role);
            }
        }
        Ok(Self(tokens))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn role_of(&self, token: Token) -> Option<Role> {
        self.0.get(&token).copied()
    }
}
