//! Keeps web pages out. A browser can reach loopback, and remembers a password for the status page.

use std::net::IpAddr;

use http::Version;
use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;

use super::{Denial, Security};

impl Security {
    /// `may_be_linked` lets a link on another site lead here, which shows that site nothing.
    pub fn check_origin(&self, head: &Parts, may_be_linked: bool) -> Result<(), Denial> {
        let text = |name: &str| head.headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let host = text(HOST.as_str()).or(head.uri.authority().map(Authority::as_str));
        let is_link = may_be_linked && text("sec-fetch-dest") == Some("document");
        let is_foreign = match text("sec-fetch-site") {
            Some(site) => !matches!(site, "same-origin" | "none") && !is_link,
            None => text(ORIGIN.as_str())
                .is_some_and(|origin| origin.split_once("://").map(|(_, rest)| rest) != host),
        };
        // A page's own name can be made to resolve to loopback. No browser speaks HTTP/2 without TLS.
        let may_be_rebound = self.is_open() && self.serves_loopback_only && head.version < Version::HTTP_2;
        match host {
            _ if is_foreign => Err(Denial::ForeignOrigin),
            Some(host) if may_be_rebound && !is_local(host) => Err(Denial::ForeignHost),
            _ => Ok(()),
        }
    }
}

fn is_local(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        name.parse::<IpAddr>().is_ok() || name == "localhost" || name.ends_with(".localhost")
    })
}
