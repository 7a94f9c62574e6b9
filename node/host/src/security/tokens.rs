//! Tokens and their roles. Only digests are kept, so none can reach a log, and comparing them leaks nothing.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use gmu_engine::Database;
use gmu_intent::{USER_FILE_PREFIX, User};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use ring::digest::{SHA256, digest};

use super::{Denial, Grant};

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

/// Each with the name of its user, if it has one.
#[derive(Default, PartialEq)]
pub(super) struct Tokens(BTreeMap<Token, (Grant, Option<Arc<str>>)>);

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
    /// One named `user.NAME` has a [`User`].
    pub fn read(folder: &Path) -> anyhow::Result<Self> {
        let mut tokens = Self::default();
        for entry in
            fs::read_dir(folder).with_context(|| format!("cannot read the folder {}", folder.display()))?
        {
            let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
            let role = name.as_encoded_bytes().split(|&byte| byte == b'.').next().and_then(Role::named);
            let user = name.to_str().and_then(|name| name.strip_prefix(USER_FILE_PREFIX));
            if role.is_none() && user.is_none() {
                continue;
            }
            let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
            match (role, user) {
                (Some(role), _) => tokens.add(text, Grant::of(role), None),
                (_, name) => {
                    let (grant, texts) =
                        parse_user(text).with_context(|| format!("cannot use {}", path.display()))?;
                    texts.iter().for_each(|text| tokens.add(text.as_bytes(), grant, name));
                }
            }
        }
        Ok(tokens)
    }

    /// A token that is in two files gets only what both allow.
    fn add(&mut self, text: &[u8], grant: Grant, user: Option<&str>) {
        if let text @ [_, ..] = text.trim_ascii() {
            let (known, _) = self.0.entry(Token::new(text)).or_insert((grant, user.map(Arc::from)));
            (known.role, known.databases) = (known.role.min(grant.role), known.databases & grant.databases);
            known.is_user &= grant.is_user;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn grant_of(&self, token: Token) -> Option<Grant> {
        Some(self.0.get(&token)?.0)
    }

    pub fn user_of(&self, token: Token) -> Option<Arc<str>> {
        self.0.get(&token)?.1.clone()
    }
}

fn parse_user(text: &[u8]) -> anyhow::Result<(Grant, Vec<String>)> {
    // The parser's own message could quote a token.
    let user: User = serde_json::from_slice(text).map_err(|cause| {
        anyhow!(
            "it is not JSON with a role, databases and tokens; see line {}, column {}",
            cause.line(),
            cause.column()
        )
    })?;
    let role = Role::named(user.role.as_bytes()).context("the role is not read-only, read-write or admin")?;
    let databases = user.databases.into_iter().map(Database::try_from).collect::<Result<_, _>>()?;
    Ok((Grant { role, databases, is_user: true }, user.tokens))
}
