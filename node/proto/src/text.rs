//! Versions, sessions and times to live as text.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

/// Sixteen hexadecimal digits. A JSON number would lose bits in many parsers.
pub fn format_version(version: u64) -> String {
    format!("{version:016x}")
}

/// Reads what [`format_version`] wrote, also between the quotes of an `ETag`.
pub fn parse_version(text: &str) -> Option<u64> {
    let digits = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
    u64::from_str_radix(digits, 16).ok().filter(|version| format_version(*version) == digits)
}

/// Base64url with no padding.
pub fn format_session(session: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(session)
}

/// Reads what [`format_session`] wrote, also with padding.
pub fn parse_session(token: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(token.trim_end_matches('=')).ok()
}

/// Reads a time to live such as `30s` or `1h30m`, rounded up to milliseconds.
pub fn parse_ttl_millis(text: &str) -> Result<u64, &'static str> {
    let ttl = humantime::parse_duration(text).ok().filter(|ttl| !ttl.is_zero());
    ttl.map(ttl_millis).ok_or("a ttl is a time above zero with its unit, such as 30s or 1h30m")
}

/// A time to live, rounded up to milliseconds.
pub fn ttl_millis(ttl: Duration) -> u64 {
    ttl.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_has_one_spelling() {
        assert_eq!(parse_version(&format_version(u64::MAX)), Some(u64::MAX));
        assert_eq!(parse_version("\"00000000000000ab\""), Some(0xab));
        for wrong in ["", "ab", "+0000000000000ab", "00000000000000AB", "\"00000000000000ab"] {
            assert_eq!(parse_version(wrong), None, "{wrong}");
        }
    }
}
