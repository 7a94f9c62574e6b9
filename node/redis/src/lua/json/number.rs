//! Reads a number from the start of a text, as C's `strtod` does.

/// Whether the text starts with a form that JSON lacks: a plus sign, a leading zero, hexadecimal, infinity or NaN.
pub fn is_irregular(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || starts_with_word(unsigned, "inf")
        || starts_with_word(unsigned, "nan")
}

/// The longest number that starts the text, and its length.
pub fn leading(text: &[u8]) -> Option<(f64, usize)> {
    let (sign, unsigned) = text.split_at(sign_length(text));
    let (magnitude, length) =
        named(unsigned).or_else(|| hexadecimal(unsigned)).or_else(|| decimal(unsigned))?;
    Some((if sign == b"-" { -magnitude } else { magnitude }, sign.len() + length))
}

fn named(text: &[u8]) -> Option<(f64, usize)> {
    if starts_with_word(text, "inf") {
        return Some((f64::INFINITY, if starts_with_word(text, "infinity") { 8 } else { 3 }));
    }
    let rest = starts_with_word(text, "nan").then(|| &text[3..])?;
    // A word in brackets may follow.
    let word = rest.iter().skip(1).take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_').count();
    let has_word = rest.starts_with(b"(") && rest.get(word + 1) == Some(&b')');
    Some((f64::NAN, if has_word { word + 5 } else { 3 }))
}

fn decimal(text: &[u8]) -> Option<(f64, usize)> {
    let digits = significand_length(text, u8::is_ascii_digit)?;
    let length = digits + exponent_length(&text[digits..], "e");
    Some((str::from_utf8(&text[..length]).ok()?.parse().ok()?, length))
}

fn hexadecimal(text: &[u8]) -> Option<(f64, usize)> {
    let text = starts_with_word(text, "0x").then(|| &text[2..])?;
    let (digits, rest) = text.split_at(significand_length(text, u8::is_ascii_hexdigit)?);
    let exponent = &rest[..exponent_length(rest, "p")];
    let mut power: f64 =
        exponent.get(1..).map_or(Some(0.0), |text| str::from_utf8(text).ok()?.parse().ok())?;
    let (mut significand, mut is_fraction) = (0u128, false);
    for digit in digits.iter().map(|&digit| char::from(digit).to_digit(16)) {
        match digit {
            None => is_fraction = true,
            Some(digit) if significand.leading_zeros() >= 4 => {
                significand = significand << 4 | u128::from(digit);
                power -= if is_fraction { 4.0 } else { 0.0 };
            }
            Some(_) => power += if is_fraction { 0.0 } else { 4.0 },
        }
    }
    // In two steps, since the whole power of two may be out of range when the product is not.
    let power = power.clamp(-2000.0, 2000.0) as i32;
    let number = significand as f64 * 2f64.powi(power / 2) * 2f64.powi(power - power / 2);
    Some((number, 2 + digits.len() + exponent.len()))
}

/// Digits with at most one point among them.
fn significand_length(text: &[u8], is_digit: fn(&u8) -> bool) -> Option<usize> {
    let whole = text.iter().take_while(|byte| is_digit(byte)).count();
    let fraction =
        text[whole..].strip_prefix(b".").map(|rest| rest.iter().take_while(|byte| is_digit(byte)).count());
    (whole + fraction.unwrap_or(0) > 0).then(|| whole + fraction.map_or(0, |digits| 1 + digits))
}

/// Zero unless the text starts with the letter, an optional sign and some digits.
fn exponent_length(text: &[u8], letter: &str) -> usize {
    if !starts_with_word(text, letter) {
        return 0;
    }
    let head = 1 + sign_length(&text[1..]);
    match text[head..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => 0,
        digits => head + digits,
    }
}

fn sign_length(text: &[u8]) -> usize {
    usize::from(matches!(text, [b'+' | b'-', ..]))
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}
