//! A `redis://` URL.

use std::{env, fmt, os::unix::ffi::OsStringExt, path::Path};

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use url::Url;

const DEFAULT_PORT: u16 = 6379;
const FORM: &str = "a URL is redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], with / ? # @ % in a password written as %2F and so on";

/// It displays with no password.
pub struct Address {
    pub has_tls: bool,
    /// An IPv6 address has its brackets.
    pub host: String,
    pub port: u16,
    pub user: Vec<u8>,
    pub password: Option<Vec<u8>>,
    pub database: Option<u64>,
}

impl Address {
    /// None for the name of a file. No error repeats the text, which may hold a password.
    pub fn parse(source: &Path) -> Result<Option<Self>> {
        let text = source.to_string_lossy();
        let has_tls = match text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase()).as_deref() {
            Some("redis" | "valkey") => false,
            Some("rediss" | "valkeys") => true,
            Some(_) if !source.exists() => {
                bail!("the only URLs that can be imported are redis:// and rediss://")
            }
            _ => return Ok(None),
        };
        let url = Url::parse(&text).context(FORM)?;
        ensure!(url.query().is_none() && url.fragment().is_none(), FORM);
        let database = match url.path().trim_matches('/') {
            "" => None,
            number => Some(number.parse().ok().context(FORM)?),
        };
        let decode = |text| Vec::from_iter(percent_decode_str(text));
        let inherited =
            || env::var_os("REDISCLI_AUTH").filter(|it| !it.is_empty()).map(OsStringExt::into_vec);
        let (user, password) = match url.password().map(decode).or_else(inherited) {
            // As for redis-cli, a word alone before the @ is the password.
            None if !url.username().is_empty() => (Vec::new(), Some(decode(url.username()))),
            password => (decode(url.username()), password),
        };
        let (host, port) = (url.host_str().context(FORM)?.to_owned(), url.port().unwrap_or(DEFAULT_PORT));
        Ok(Some(Self { has_tls, host, port, user, password, database }))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}", if self.has_tls { "rediss" } else { "redis" }, self.host, self.port)?;
        self.database.map_or(Ok(()), |database| write!(f, "/{database}"))
    }
}
