//! Writes to the standard streams. `println!` would panic when one is closed.

use std::{
    fmt::{self, Display, Write as _},
    io::{self, Write},
};

pub use gmu_rows::counted;

/// Prints a line of the command's result.
pub fn line(text: impl Display) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}")
}

/// Prints a line for the user to standard error, if anyone listens.
pub fn note<T: Display>(text: T) {
    let _ = writeln!(io::stderr().lock(), "{text}");
}

/// Shows bytes on one line. Text stays as it is; control characters and other bytes are escaped.
pub struct OneLine<'a>(pub &'a [u8]);

impl Display for OneLine<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character.is_control() {
                    character.escape_debug().fmt(f)?;
                } else {
                    f.write_char(character)?;
                }
            }
            chunk.invalid().escape_ascii().fmt(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_kept_and_only_what_would_break_a_line_is_escaped() {
        assert_eq!(OneLine(r#"{"città":"東京 \"x\""}"#.as_bytes()).to_string(), r#"{"città":"東京 \"x\""}"#);
        assert_eq!(OneLine(b"a\tb\n\x1b\xff").to_string(), r"a\tb\n\u{1b}\xff");
    }
}
