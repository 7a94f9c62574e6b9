//! Numbers as Redis reads and writes them.

use num_bigint::BigUint;
use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use super::fault::{CommandResult, Fault};

/// Redis adds in C's `long double`. The same on every processor gives its digits, such as 0.1 + 0.2 = 0.3.
pub type Long = X87DoubleExtended;

const NOT_A_FLOAT: Fault = Fault::error_reply("ERR value is not a valid float");
const LONGEST_FLOAT: usize = 5 << 10;
const DECIMALS: usize = 17;

/// Only the shortest form counts: no plus sign, no leading zero, no space.
pub fn parse_integer(word: &[u8]) -> Option<i64> {
    let is_shortest = matches!(word, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    str::from_utf8(word).ok().filter(|_| is_shortest)?.parse().ok()
}

pub fn integer(word: &[u8]) -> CommandResult<i64> {
    parse_integer(word).ok_or(Fault::error_reply("ERR value is not an integer or out of range"))
}

/// An integer from `least` on. Anything else gets the error `complaint`.
pub fn at_least(least: i64, word: &[u8], complaint: &str) -> CommandResult<u64> {
    let number = parse_integer(word).filter(|&number| number >= least);
    number.map(|number| number as u64).ok_or_else(|| Fault::err(complaint))
}

/// An integer whose sign is an option of its own, so its negation must be one too.
pub fn signed_count(word: &[u8]) -> CommandResult<i64> {
    let count = Some(integer(word)?).filter(|&count| count != i64::MIN);
    count.ok_or_else(|| {
        Fault::err(format_args!("value is out of range, value must between -{0} and {0}", i64::MAX))
    })
}

/// A bound of a range may be empty, start with spaces, or be too large or too small for a double.
pub fn parse_loose_double(word: &[u8]) -> Option<f64> {
    let text = if word.is_empty() { "0" } else { str::from_utf8(word.trim_ascii_start()).ok()? };
    text.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// A score, which must not be rounded to zero or to infinity.
pub fn parse_double(word: &[u8]) -> Option<f64> {
    let number = parse_loose_double(word).filter(|_| word.first().is_some_and(u8::is_ascii_graphic))?;
    let mut digits = word.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let is_lost =
        (number == 0.0 || number.is_infinite()) && digits.any(|digit| (b'1'..=b'9').contains(digit));
    (!is_lost).then_some(number)
}

pub fn double(word: &[u8]) -> CommandResult<f64> {
    parse_double(word).ok_or(NOT_A_FLOAT)
}

pub fn parse_float(word: &[u8]) -> Option<Long> {
    let text = str::from_utf8(word).ok().filter(|text| text.len() < LONGEST_FLOAT)?;
    // Rust's own parser judges the form, which is C's but for hexadecimal.
    let rough = text.parse::<f64>().ok().filter(|rough| !rough.is_nan())?;
    if !text.contains(|letter: char| letter.is_ascii_digit()) {
        return Some(if rough > 0.0 { Long::INFINITY } else { -Long::INFINITY });
    }
    if text.split_once(['e', 'E']).is_some_and(|(_, exponent)| exponent.parse::<i16>().is_err()) {
        return None;
    }
    let parsed = Long::from_str_r(text, Round::NearestTiesToEven).ok()?;
    let is_lost = parsed.status.contains(Status::OVERFLOW)
        || (parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero());
    (!is_lost).then_some(parsed.value)
}

pub fn float(word: &[u8]) -> CommandResult<Long> {
    parse_float(word).ok_or(NOT_A_FLOAT)
}

pub fn add_integers(a: i64, b: i64) -> CommandResult<i64> {
    a.checked_add(b).ok_or(Fault::error_reply("ERR increment or decrement would overflow"))
}

/// The sum, to 17 decimals with no zeros at the end.
pub fn add_floats(a: Long, b: Long) -> CommandResult<String> {
    let sum = (a + b).value;
    if !sum.is_finite() {
        return Err(Fault::err("increment would produce NaN or Infinity"));
    }
    let (significand, exponent) = (sum.to_bits() as u64, (sum.to_bits() >> 64) as i32 & 0x7fff);
    let scaled = BigUint::from(significand) * 10u64.pow(DECIMALS as u32);
    let rounded = match exponent - 16383 - 63 {
        shift @ 0.. => scaled << shift,
        shift => {
            let (whole, half) = (&scaled >> -shift, (-shift - 1) as u64);
            let rounds_up = scaled.bit(half) && (whole.bit(0) || scaled.trailing_zeros() < Some(half));
            whole + u8::from(rounds_up)
        }
    };
    let sign = if sum.is_negative() && rounded.bits() > 0 { "-" } else { "" };
    let digits = format!("{rounded:0>width$}", width = DECIMALS + 1);
    let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
    Ok(without_zeros(&format!("{sign}{whole}.{fraction}")).to_owned())
}

/// A score, or another double, as Redis 7.0 prints it.
pub fn double_text(number: f64) -> String {
    let is_whole = number.fract() == 0.0 && (1.0..1e17).contains(&number.abs());
    if is_whole { (number as i64).to_string() } else { general(number, 17) }
}

/// A coordinate as Redis prints it.
pub fn decimal_text(number: f64) -> String {
    without_zeros(&format!("{number:.DECIMALS$}")).to_owned()
}

/// As C's `%g` with this many digits.
pub fn general(number: f64, digits: usize) -> String {
    let scientific = format!("{number:.*e}", digits - 1);
    let parts =
        scientific.split_once('e').and_then(|(front, power)| Some((front, power.parse::<i32>().ok()?)));
    match parts {
        Some((_, power)) if (-4..digits as i32).contains(&power) => {
            without_zeros(&format!("{number:.*}", (digits as i32 - 1 - power) as usize)).to_owned()
        }
        Some((front, power)) => format!("{}e{power:+03}", without_zeros(front)),
        None => scientific.to_lowercase(),
    }
}

fn without_zeros(decimal: &str) -> &str {
    if decimal.contains('.') { decimal.trim_end_matches('0').trim_end_matches('.') } else { decimal }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_have_the_digits_of_redis() {
        let sum = |a: &str, b: &str| add_floats(float(a.as_bytes())?, float(b.as_bytes())?);
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "2E2", "5200"),
            ("5000", ".1", "5000.10000000000000009"),
            ("-1e-30", "0", "0"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Ok(expected));
        }
        for bad in ["", " 1", "nan", "1e", "1e5000", "1e99999999999999999999", "-inf"] {
            assert!(sum("1", bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn doubles_print_as_in_c() {
        assert_eq!(
            [100.0, 0.1, 1e14, -1.5e-7, 0.0].map(|number| general(number, 14)),
            ["100", "0.1", "1e+14", "-1.5e-07", "0"]
        );
    }
}
