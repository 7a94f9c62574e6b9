//! Keys that are made of several columns, as `--key city,year` gives `Porto:2020`.

/// The columns that `--key` names. A column whose own name has a comma comes first.
pub(crate) fn columns(flag: &str, exists: impl Fn(&str) -> bool) -> Vec<&str> {
    if exists(flag) || !flag.contains(',') { vec![flag] } else { flag.split(',').map(str::trim).collect() }
}

/// A blank part makes the whole key empty, so that the file is refused.
pub(crate) fn key(parts: &[impl AsRef<str>]) -> Vec<u8> {
    let parts = Vec::from_iter(parts.iter().map(AsRef::as_ref));
    if parts.iter().any(|part| part.trim().is_empty()) { Vec::new() } else { parts.join(":").into() }
}
