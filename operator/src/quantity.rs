//! Kubernetes quantities, such as `256Mi`.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

const SUFFIXES: [(&str, f64); 15] = [
    ("Ki", (1u64 << 10) as f64),
    ("Mi", (1u64 << 20) as f64),
    ("Gi", (1u64 << 30) as f64),
    ("Ti", (1u64 << 40) as f64),
    ("Pi", (1u64 << 50) as f64),
    ("Ei", (1u64 << 60) as f64),
    ("n", 1e-9),
    ("u", 1e-6),
    ("m", 1e-3),
    ("k", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("T", 1e12),
    ("P", 1e15),
    ("E", 1e18),
];

fn parse(text: &str) -> Option<f64> {
    let suffixed = SUFFIXES.iter().find_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, *scale)));
    let (number, scale) = suffixed.unwrap_or((text, 1.0));
    Some(number.parse::<f64>().ok()? * scale).filter(|amount| amount.is_finite() && *amount >= 0.0)
}

/// To the nearest byte.
pub fn bytes(text: &str) -> Option<u64> {
    parse(text).map(|amount| amount.round() as u64)
}

/// The memory in a container's requests or limits.
pub fn memory(amounts: Option<&BTreeMap<String, Quantity>>) -> Option<u64> {
    bytes(&amounts?.get("memory")?.0)
}

/// The API server respells quantities, `1000m` as `1`, and keeps three decimal places.
pub fn same(one: &str, other: &str) -> bool {
    parse(one).zip(parse(other)).is_some_and(|(one, other)| (one - other).abs() < 0.0009)
}

/// For a message.
pub fn display(bytes: u64) -> String {
    let unit = SUFFIXES[..6].iter().rev().find(|(_, scale)| bytes as f64 >= *scale);
    let (suffix, scale) = unit.unwrap_or(&SUFFIXES[0]);
    format!("{}{suffix}", (bytes as f64 / scale * 10.0).round() / 10.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_notation() {
        let table = [
            ("256Mi", 256 << 20),
            ("1.5Gi", 3 << 29),
            ("1.1G", 1_100_000_000),
            ("2e3", 2000),
            ("2E3", 2000),
            ("+7", 7),
            ("4000m", 4),
        ];
        for (text, expected) in table {
            assert_eq!(bytes(text), Some(expected), "{text}");
        }
        for text in ["", "Mi", "10GB", "-1", "inf", "NaN", "1 Gi"] {
            assert_eq!(bytes(text), None, "{text}");
        }
    }

    #[test]
    fn compares_amounts_not_spellings() {
        assert!(same("1000m", "1") && same("1024Mi", "1Gi") && same("0.1Gi", "107374182400m"));
        assert!(!same("1G", "1Gi") && !same("100m", "101m") && !same("a", "b"));
    }

    #[test]
    fn displays_one_decimal_at_most() {
        assert_eq!([display(10 << 30), display(3 << 19), display(0)], ["10Gi", "1.5Mi", "0Ki"]);
    }
}
