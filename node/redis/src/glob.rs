//! The patterns of KEYS and MATCH: `*`, `?`, `[a-z]`, `[^a]` and `\`.

use gmu_engine::limits::MAX_KEY_BYTES;

use super::fault::{CommandResult, Fault};

/// A match may take this many steps for each byte of the pattern and the text.
const STEPS_PER_BYTE: usize = 64;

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

    /// Only the last star ever needs to take more, so this needs no recursion.
    pub fn matches(self, mut text: &[u8]) -> CommandResult<bool> {
        let (mut pattern, mut last_star) = (self.0, None);
        let mut steps = STEPS_PER_BYTE * (pattern.len() + text.len());
        while let [byte, text_after @ ..] = text {
            let (is_match, rest) = match_one(pattern, *byte);
            steps = steps
                .checked_sub(1 + pattern.len() - rest.len())
                .ok_or(Fault::error_reply("ERR the pattern takes too long to match"))?;
            if pattern.starts_with(b"*") {
                (pattern, last_star) = (rest, Some((rest, text_after)));
            } else if is_match {
                (pattern, text) = (rest, text_after);
            } else if let Some((after, later)) = last_star {
                (pattern, text, last_star) = (after, later, later.get(1..).map(|later| (after, later)));
            } else {
                return Ok(false);
            }
        }
        Ok(pattern.iter().all(|&byte| byte == b'*'))
    }
}

/// Whether the pattern's first element takes the byte, and what follows that element.
fn match_one(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => in_class(class, byte, false),
        [b'[', class @ ..] => in_class(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    }
}

fn in_class(mut class: &[u8], byte: u8, wanted: bool) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (found == wanted, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        (found, class) = (found || (low..=high).contains(&&byte), rest);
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
