//! Lua's patterns. The interpreter's own matcher can neither be interrupted nor kept from overflowing the stack.

use std::ops::{Range, RangeInclusive};

use mlua::{Error, Result};

const MOST_CAPTURES: usize = 32;
const DEEPEST: usize = 200;
const STEPS_PER_LOOK: usize = 1 << 16;

#[derive(Clone, Debug, PartialEq)]
pub enum Capture {
    Open(usize),
    Text(Range<usize>),
    Position(usize),
}

struct Matcher<'a> {
    text: &'a [u8],
    captures: Vec<Capture>,
    depth: usize,
    steps: usize,
    /// Fails when the time is up.
    look: &'a dyn Fn() -> Result<()>,
}

/// The first match at or after `start`, and its captures.
pub fn search(
    text: &[u8],
    pattern: &[u8],
    start: usize,
    look: &dyn Fn() -> Result<()>,
) -> Result<Option<(Range<usize>, Vec<Capture>)>> {
    let (pattern, last) =
        pattern.strip_prefix(b"^").map_or((pattern, text.len()), |anchored| (anchored, start));
    let mut matcher = Matcher { text, captures: Vec::new(), depth: 0, steps: 0, look };
    for begin in start..=last {
        if let Some(end) = matcher.attempt(begin, pattern)? {
            return Ok(Some((begin..end, matcher.captures)));
        }
    }
    Ok(None)
}

impl Matcher<'_> {
    /// Where a match from `at` ends. A failure leaves the captures as they were.
    fn attempt(&mut self, at: usize, pattern: &[u8]) -> Result<Option<usize>> {
        if self.depth >= DEEPEST {
            return Err(Error::runtime("pattern too complex"));
        }
        let before = self.captures.clone();
        self.depth += 1;
        let end = self.advance(at, pattern)?;
        self.depth -= 1;
        if end.is_none() {
            self.captures = before;
        }
        Ok(end)
    }

    fn advance(&mut self, mut at: usize, mut pattern: &[u8]) -> Result<Option<usize>> {
        loop {
            self.spend(1)?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => (self.open(Capture::Position(at)).map(|()| Some(at))?, rest),
                [b'(', rest @ ..] => (self.open(Capture::Open(at)).map(|()| Some(at))?, rest),
                [b')', rest @ ..] => (self.close(at).map(|()| Some(at))?, rest),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Error::runtime("unbalanced pattern")),
                [b'%', b'f', set @ ..] => self.frontier(at, set)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match split_class(pattern)? {
                    (class, [b'*', rest @ ..]) => return self.longest(at, class, 0..=usize::MAX, rest),
                    (class, [b'+', rest @ ..]) => return self.longest(at, class, 1..=usize::MAX, rest),
                    (class, [b'?', rest @ ..]) => return self.longest(at, class, 0..=1, rest),
                    (class, [b'-', rest @ ..]) => return self.shortest(at, class, rest),
                    (class, rest) => (self.takes(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
    }

    fn longest(
        &mut self,
        at: usize,
        class: &[u8],
        counts: RangeInclusive<usize>,
        rest: &[u8],
    ) -> Result<Option<usize>> {
        let mut most = 0;
        while most < *counts.end() && self.takes(at + most, class)? {
            most += 1;
        }
        (*counts.start()..=most)
            .rev()
            .find_map(|count| self.attempt(at + count, rest).transpose())
            .transpose()
    }

    fn shortest(&mut self, mut at: usize, class: &[u8], rest: &[u8]) -> Result<Option<usize>> {
        loop {
            match self.attempt(at, rest)? {
                None if self.takes(at, class)? => at += 1,
                end => return Ok(end),
            }
        }
    }

    fn open(&mut self, capture: Capture) -> Result<()> {
        self.captures.push(capture);
        if self.captures.len() <= MOST_CAPTURES { Ok(()) } else { Err(Error::runtime("too many captures")) }
    }

    fn close(&mut self, at: usize) -> Result<()> {
        for capture in self.captures.iter_mut().rev() {
            if let Capture::Open(start) = *capture {
                *capture = Capture::Text(start..at);
                return Ok(());
            }
        }
        Err(Error::runtime("invalid pattern capture"))
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        let mut depth = usize::from(self.text.get(at) == Some(&open));
        let (is_open, mut end) = (depth > 0, at + 1);
        while depth > 0
            && let Some(&byte) = self.text.get(end)
        {
            self.spend(1)?;
            (depth, end) =
                (if byte == close { depth - 1 } else { depth + usize::from(byte == open) }, end + 1);
        }
        Ok((is_open && depth == 0).then_some(end))
    }

    fn frontier<'p>(&mut self, at: usize, pattern: &'p [u8]) -> Result<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return Err(Error::runtime("missing '[' after '%f' in pattern"));
        }
        let (set, rest) = split_class(pattern)?;
        self.spend(set.len())?;
        let holds = |place: Option<usize>| {
            in_class(set, place.and_then(|place| self.text.get(place)).copied().unwrap_or(0))
        };
        Ok(((!holds(at.checked_sub(1)) && holds(Some(at))).then_some(at), rest))
    }

    fn repeated(&mut self, at: usize, digit: u8) -> Result<Option<usize>> {
        match digit.checked_sub(b'1').and_then(|number| self.captures.get(usize::from(number))).cloned() {
            Some(Capture::Text(range)) => {
                self.spend(range.len())?;
                Ok(self.text[at..].starts_with(&self.text[range.clone()]).then_some(at + range.len()))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Error::runtime("invalid capture index")),
        }
    }

    fn takes(&mut self, at: usize, class: &[u8]) -> Result<bool> {
        self.spend(class.len()).map(|()| self.text.get(at).is_some_and(|&byte| in_class(class, byte)))
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps += steps;
        if self.steps < STEPS_PER_LOOK {
            return Ok(());
        }
        self.steps = 0;
        (self.look)()
    }
}

/// Splits off the first element that stands for one byte.
fn split_class(pattern: &[u8]) -> Result<(&[u8], &[u8])> {
    let length = match pattern {
        [b'%'] => return Err(Error::runtime("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', ..] => {
            // A set's first member may be a bracket.
            let mut end = if pattern.get(1) == Some(&b'^') { 2 } else { 1 };
            loop {
                let member =
                    pattern.get(end).ok_or_else(|| Error::runtime("malformed pattern (missing ']')"))?;
                end += if *member == b'%' { 2 } else { 1 };
                if pattern.get(end) == Some(&b']') {
                    break end + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(length))
}

fn in_class(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => in_named(*letter, byte),
        [b'[', b'^', members @ .., b']'] => !in_set(members, byte),
        [b'[', members @ .., b']'] => in_set(members, byte),
        literal => literal == [byte],
    }
}

fn in_set(mut members: &[u8], byte: u8) -> bool {
    let mut is_found = false;
    while !is_found {
        (is_found, members) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (in_named(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [literal, rest @ ..] => (*literal == byte, rest),
        };
    }
    true
}

/// A capital letter means the opposite, and any other byte means itself.
fn in_named(letter: u8, byte: u8) -> bool {
    let is_in = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_in == letter.is_ascii_lowercase()
}
