//! Matches keys and channels against patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// A match may take this many steps for each byte of the pattern and the text.
const STEPS_PER_BYTE: usize = 64;

/// None if it would take too long to find out.
// Only the last star ever needs to take more, so this needs no recursion.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> Option<bool> {
    let (mut steps, mut last_star) = (STEPS_PER_BYTE * (pattern.len() + text.len()), None);
    while let [byte, text_after @ ..] = text {
        let (is_match, rest) = match_one(pattern, *byte);
        steps = steps.checked_sub(1 + pattern.len() - rest.len())?;
        if pattern.starts_with(b"*") {
            (pattern, last_star) = (rest, Some((rest, text_after)));
        } else if is_match {
            (pattern, text) = (rest, text_after);
        } else if let Some((after, later)) = last_star {
            (pattern, text, last_star) = (after, later, later.get(1..).map(|later| (after, later)));
        } else {
            return Some(false);
        }
    }
    Some(pattern.iter().all(|&byte| byte == b'*'))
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
