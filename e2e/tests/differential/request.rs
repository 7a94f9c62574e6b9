//! A command, and the way in which it is sent.

use std::fmt;

use crate::resp::encode;
use crate::scripts::FORWARDING;

#[derive(Clone, Copy, Debug)]
pub enum Way {
    Plain,
    /// Alone between MULTI and EXEC.
    InMulti,
    InScript {
        uses_resp3: bool,
    },
}

#[derive(Clone)]
pub struct Request {
    pub words: Vec<String>,
    pub way: Way,
}

impl Request {
    pub fn new(words: Vec<String>, way: Way) -> Self {
        Self { words, way }
    }

    pub fn plain(words: Vec<String>) -> Self {
        Self::new(words, Way::Plain)
    }

    pub fn of(line: &str) -> Self {
        Self::plain(line.split(' ').map(String::from).collect())
    }

    pub fn name(&self) -> String {
        self.words[0].to_uppercase()
    }

    /// The place of a word after the key.
    pub fn find(&self, option: &str) -> Option<usize> {
        (2..self.words.len()).find(|&place| self.words[place].eq_ignore_ascii_case(option))
    }

    pub fn encode(&self) -> Vec<u8> {
        match self.way {
            Way::Plain => encode(&self.words),
            Way::InMulti => [encode(&["MULTI"]), encode(&self.words), encode(&["EXEC"])].concat(),
            Way::InScript { uses_resp3 } => {
                let head = ["EVAL", FORWARDING[usize::from(uses_resp3)], "0"];
                encode(&Vec::from_iter(head.into_iter().chain(self.words.iter().map(String::as_str))))
            }
        }
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for word in self.words.iter().take(20) {
            let shown =
                String::from_iter(word.escape_debug().take(if word.contains(' ') { 150 } else { 44 }));
            write!(f, "\"{shown}\" ")?;
        }
        write!(f, "({} words, {:?})", self.words.len(), self.way)
    }
}
