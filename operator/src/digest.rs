//! Short digests that stay the same from one operator version to the next.

use ring::digest::{SHA256, digest};
use serde::Serialize;

pub fn of_text(text: &str) -> String {
    hex(&digest(&SHA256, text.as_bytes()).as_ref()[..8])
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn of(value: &impl Serialize) -> String {
    of_text(&serde_json::json!(value).to_string())
}
