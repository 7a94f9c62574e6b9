//! Bounded samples of a file's content, for messages.

use std::fmt;

const MAX_CHARS: usize = 60;
const MAX_NAMES: usize = 40;
const MAX_OCCURRENCES: usize = 5;

/// Quotes the start of `text`, escaping control characters so that a file cannot drive the terminal.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Quotes the first few of `names`, with commas between them.
pub fn quote_all(names: &[String]) -> String {
    let shown: Vec<_> = names.iter().take(MAX_NAMES).map(|name| quote(name)).collect();
    match names.len() - shown.len() {
        _ if names.is_empty() => "none".to_owned(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// `1 row`, `2 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// How often something occurs in a file, with the first few cases: line numbers, unless `T` says more.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Occurrences<T = u64> {
    /// How many there are in all.
    pub count: u64,
    /// The first few, in file order.
    pub first: Vec<T>,
}

impl<T> Default for Occurrences<T> {
    fn default() -> Self {
        Self { count: 0, first: Vec::new() }
    }
}

impl<T> Occurrences<T> {
    pub(crate) fn add(&mut self, case: impl FnOnce() -> T) {
        self.count += 1;
        if self.first.len() < MAX_OCCURRENCES {
            self.first.push(case());
        }
    }

    pub(crate) fn if_any(self) -> Option<Self> {
        (self.count > 0).then_some(self)
    }
}

/// Lists the cases after the word "line", so each one must display its line number first.
impl<T: fmt::Display> fmt::Display for Occurrences<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cases: Vec<_> = self.first.iter().map(|case| format!("line {case}")).collect();
        f.write_str(&cases.join(", "))?;
        match self.count.saturating_sub(cases.len() as u64) {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}
