//! The JSON form of a conditional transaction and of its result.
//!
//! Text goes in `key` and `value`; any other bytes go in `key_base64` and `value_base64`.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    text::{format_version, parse_ttl_millis, parse_version},
    v1::{self, attributes::Expiry, condition::Test, operation::Kind},
};

/// Reads `{"if": [...], "then": [...], "else": [...]}`. An error names the cause and its place.
pub fn parse_txn(document: &[u8]) -> Result<v1::TxnRequest, serde_json::Error> {
    let document = document.strip_prefix("\u{feff}".as_bytes()).unwrap_or(document);
    // Serde would also take a list for the three fields, by position.
    if !document.trim_ascii_start().starts_with(b"{") {
        return Err(serde::de::Error::custom("expected an object with `if`, `then` or `else`"));
    }
    let txn: Txn = serde_json::from_slice(document)?;
    Ok(v1::TxnRequest {
        conditions: txn.r#if.into_iter().map(|condition| condition.0).collect(),
        then: txn.then.into_iter().map(|operation| operation.0).collect(),
        otherwise: txn.r#else.into_iter().map(|operation| operation.0).collect(),
        ..Default::default()
    })
}

/// The keys that a branch reads, in order.
pub fn keys_read(branch: &[v1::Operation]) -> Vec<Vec<u8>> {
    let key_read = |operation: &v1::Operation| match &operation.kind {
        Some(Kind::Get(key)) => Some(key.clone()),
        _ => None,
    };
    branch.iter().filter_map(key_read).collect()
}

/// The result of a transaction whose branch read `keys`.
pub fn txn_result(keys: &[Vec<u8>], response: &v1::TxnResponse) -> Value {
    let reads = keys.iter().zip(&response.reads).map(|(key, read)| entry(key, read.stored.as_ref()));
    json!({
        "succeeded": response.succeeded,
        "version": response.version.map(format_version),
        "replayed": response.replayed,
        "reads": (!response.reads_lost).then(|| reads.collect::<Value>()),
    })
}

/// A key with its value and version, which are null if the key does not exist, and any type or deadline.
pub fn entry(key: &[u8], stored: Option<&v1::Stored>) -> Value {
    let value = stored.map_or(("value".to_owned(), Value::Null), |stored| field("value", &stored.value));
    let version = ("version".to_owned(), stored.map(|stored| format_version(stored.version)).into());
    let mut entry = Map::from_iter([field("key", key), value, version]);
    if let Some(kind) = stored.map(v1::Stored::r#type).filter(|&kind| kind != v1::Type::String) {
        entry.insert("type".to_owned(), kind.name().into());
    }
    if stored.is_some_and(|stored| stored.more) {
        entry.insert("more".to_owned(), true.into());
    }
    if let Some(millis) = stored.and_then(|stored| stored.expires_unix_millis) {
        entry.insert("expires_unix_millis".to_owned(), millis.into());
    }
    entry.into()
}

/// One change of a watch: its `op`, and the fields of an [`entry`]. The value is null if there is none to give.
pub fn change(change: &v1::watch_response::Change) -> Value {
    let op = change.op().as_str_name().trim_start_matches("OP_").to_lowercase();
    let mut fields = Map::from_iter([("op".to_owned(), op.into())]);
    if let Value::Object(entry) = entry(&change.key, change.stored.as_ref()) {
        fields.extend(entry);
    }
    if change.value_omitted || change.op() != v1::watch_response::change::Op::Put {
        fields.insert("value".to_owned(), Value::Null);
    }
    fields.into()
}

/// Bytes as the field `name` if they are text, and else as `name_base64`.
pub fn field(name: &str, bytes: &[u8]) -> (String, Value) {
    match str::from_utf8(bytes) {
        Ok(text) => (name.to_owned(), text.into()),
        Err(_) => (format!("{name}_base64"), STANDARD.encode(bytes).into()),
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Txn {
    r#if: Vec<Condition>,
    then: Vec<Operation>,
    r#else: Vec<Operation>,
}

#[derive(Deserialize)]
#[serde(try_from = "ConditionFields")]
struct Condition(v1::Condition);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a condition such as {\"key\": \"a\", \"exists\": true}")]
struct ConditionFields {
    key: Option<String>,
    key_base64: Option<String>,
    exists: Option<bool>,
    version: Option<String>,
    version_not: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
}

impl TryFrom<ConditionFields> for Condition {
    type Error = String;

    fn try_from(fields: ConditionFields) -> Result<Self, String> {
        let key = bytes("key", fields.key, fields.key_base64)?.ok_or("a condition needs a `key`")?;
        let tests = [
            fields.exists.map(Test::Exists),
            fields.version.map(versions).transpose()?.map(Test::VersionIn),
            fields.version_not.map(versions).transpose()?.map(Test::VersionNotIn),
            bytes("value", fields.value, fields.value_base64)?.map(Test::Value),
        ];
        let mut tests = tests.into_iter().flatten();
        match (tests.next(), tests.next()) {
            (test @ Some(_), None) => Ok(Self(v1::Condition { key, test })),
            _ => {
                Err("a condition needs exactly one of `exists`, `version`, `version_not` and `value`".into())
            }
        }
    }
}

fn versions(text: String) -> Result<v1::condition::Versions, &'static str> {
    let version = parse_version(&text).ok_or("a version is 16 hexadecimal digits, as a read returns it")?;
    Ok(v1::condition::Versions { versions: vec![version] })
}

#[derive(Deserialize)]
#[serde(try_from = "OperationFields")]
struct Operation(v1::Operation);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an operation such as {\"op\": \"get\", \"key\": \"a\"}")]
struct OperationFields {
    op: Op,
    key: Option<String>,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    ttl: Option<String>,
    r#type: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Op {
    Get,
    Put,
    Delete,
}

impl TryFrom<OperationFields> for Operation {
    type Error = String;

    fn try_from(fields: OperationFields) -> Result<Self, String> {
        let key = bytes("key", fields.key, fields.key_base64)?.ok_or("an operation needs a `key`")?;
        let ttl = fields.ttl.as_deref().map(parse_ttl_millis).transpose()?;
        let r#type = fields.r#type.as_deref().map(v1::Type::named).transpose()?;
        let attributes = (ttl.is_some() || r#type.is_some()).then(|| v1::Attributes {
            r#type: r#type.unwrap_or_default().into(),
            expiry: ttl.map(Expiry::TtlMillis),
        });
        let kind = match (fields.op, bytes("value", fields.value, fields.value_base64)?) {
            (Op::Get | Op::Delete, _) if ttl.is_some() => return Err("only a put takes a `ttl`".into()),
            (Op::Get | Op::Delete, _) if r#type.is_some() => return Err("only a put takes a `type`".into()),
            (Op::Get, None) => Kind::Get(key),
            (Op::Delete, None) => Kind::Delete(key),
            (Op::Put, Some(value)) => Kind::Put(v1::operation::Put { key, value, attributes }),
            (Op::Put, None) => return Err("a put needs a `value`".into()),
            (Op::Get | Op::Delete, Some(_)) => return Err("only a put takes a `value`".into()),
        };
        Ok(Self(v1::Operation { kind: Some(kind) }))
    }
}

fn bytes(name: &str, text: Option<String>, base64: Option<String>) -> Result<Option<Vec<u8>>, String> {
    match (text, base64) {
        (Some(_), Some(_)) => Err(format!("give `{name}` or `{name}_base64`, not both")),
        (None, Some(encoded)) => {
            STANDARD.decode(encoded).map(Some).map_err(|_| format!("`{name}_base64` is not valid base64"))
        }
        (text, None) => Ok(text.map(String::into_bytes)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_other_bytes_become_base64() {
        assert_eq!(
            entry(
                "città".as_bytes(),
                Some(&v1::Stored { value: vec![0xff].into(), version: 1, ..Default::default() })
            )
            .to_string(),
            r#"{"key":"città","value_base64":"/w==","version":"0000000000000001"}"#
        );
        assert_eq!(entry(b"\xff", None).to_string(), r#"{"key_base64":"/w==","value":null,"version":null}"#);
    }

    #[test]
    fn a_mistake_is_named_and_never_ignored() {
        for (document, cause) in [
            ("", "expected an object"),
            ("[]", "expected an object"),
            (r#"{"iff": []}"#, "unknown field `iff`"),
            (r#"{"if": [], "if": []}"#, "duplicate field `if`"),
            (r#"{"if": [{"key": "a"}]}"#, "exactly one of"),
            (r#"{"if": [{"key": "a", "exists": true, "value": ""}]}"#, "exactly one of"),
            (r#"{"if": [{"key": "a", "version": "7"}]}"#, "16 hexadecimal digits"),
            (r#"{"then": [{"op": "put", "key": "a"}]}"#, "needs a `value`"),
            (r#"{"then": [{"op": "put", "key": "a", "value": 7}]}"#, "expected a string"),
            (r#"{"then": [{"op": "get", "key": "a", "value": ""}]}"#, "only a put"),
            (r#"{"then": [{"op": "get", "key": "a", "key_base64": "YQ=="}]}"#, "not both"),
            (r#"{"then": [{"op": "put", "key": "a", "value": "", "ttl": "5"}]}"#, "such as 30s"),
            (r#"{"then": [{"op": "get", "key": "a", "ttl": "5s"}]}"#, "only a put takes a `ttl`"),
            (r#"{"then": [{"op": "get", "key": "a", "type": "list"}]}"#, "only a put takes a `type`"),
            (r#"{"then": [{"op": "put", "key": "a", "value": "", "type": "tree"}]}"#, "a type is string"),
            (r#"{"else": [{"op": "get", "key_base64": "!"}]}"#, "not valid base64"),
        ] {
            let message = parse_txn(document.as_bytes()).unwrap_err().to_string();
            assert!(message.contains(cause), "{document}: {message}");
        }
    }
}
