//! Versions and sessions as text.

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
