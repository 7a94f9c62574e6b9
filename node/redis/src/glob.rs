//! The patterns of KEYS and MATCH: `*`, `?`, `[a-z]`, `[^a]` and `\`.

use gmu_engine::limits::MAX_KEY_BYTES;

use super::fault::{CommandResult, Fault};

#[derive(Clone, Copy)]
pub struct Glob<'a>(&'a [u8]);

impl<'a> Glob<'a> {
    pub const ANY: Self = Self(b"*");

    pub fn new(pattern: &'a [u8]) -> CommandResult<Self> {
        match pattern.len() {
            0..=MAX_KEY_BYTES => Ok(Self(pattern)),
            length => {
                Err(Fault::err(format_args!("the pattern has {length} bytes; the limit is {MAX_KEY_BYTES}")))
            }
        }
    }

    /// What every match starts with.
    pub fn prefix(self) -> &'a [u8] {
        self.0.split(|byte| br"*?[\".contains(byte)).next().unwrap_or_default()
    }

    pub fn matches(self, text: &[u8]) -> CommandResult<bool> {
        gmu_host::glob::matches(self.0, text)
            .ok_or(Fault::error_reply("ERR the pattern takes too long to match"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        let matches = |pattern: &str, text: &str| Glob(pattern.as_bytes()).matches(text.as_bytes()).unwrap();
        for (pattern, yes, no) in [
            ("a*b?", "axbbc", "axb"),
            ("[c-a]x", "bx", "dx"),
            ("[^a]", "b", "a"),
            (r"\*", "*", "a"),
            ("*a*", "a", "b"),
        ] {
            assert!(matches(pattern, yes) && !matches(pattern, no), "{pattern}");
        }
        assert!(!matches(&("*a".repeat(500) + "b"), &"a".repeat(2000)));
        assert!(Glob(format!("*{}b", "a".repeat(4000)).as_bytes()).matches(&[b'a'; 100_000]).is_err());
    }
}
