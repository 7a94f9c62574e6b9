//! Sizes as flags spell them.

const UNITS: [(&str, u64); 9] = [
    ("", 1),
    ("k", 1_000),
    ("m", 1_000_000),
    ("g", 1_000_000_000),
    ("t", 1_000_000_000_000),
    ("ki", 1 << 10),
    ("mi", 1 << 20),
    ("gi", 1 << 30),
    ("ti", 1 << 40),
];

/// Reads `268435456`, `256Mi`, `256MiB` or `2G`.
pub fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.strip_suffix(['B', 'b']).unwrap_or(unit);
    let scale = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit));
    let bytes =
        scale.zip(digits.parse::<u64>().ok()).and_then(|((_, scale), count)| count.checked_mul(*scale));
    bytes.filter(|bytes| *bytes > 0).ok_or("expected a size above zero, such as 512Mi or 2Gi")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_whole_numbers_with_a_unit() {
        for (text, bytes) in [("7", 7), ("256Mi", 256 << 20), ("1GiB", 1 << 30), ("2G", 2_000_000_000)] {
            assert_eq!(parse_bytes(text), Ok(bytes));
        }
        for wrong in ["", "0", "Mi", "-1", "1.5Gi", "1X", "99999999999Ti"] {
            assert!(parse_bytes(wrong).is_err(), "{wrong}");
        }
    }
}
