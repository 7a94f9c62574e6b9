//! What the users' Secrets should hold, and what the nodes are told of them.
//!
//! A user's password lives in its own Secret, so deleting that replaces it. A role's is a copy of its token.

use gmu_crds::UserSpec;
use gmu_intent::{USER_FILE_PREFIX, User};

use super::plan::{Entries, token};
use crate::desired::Desired;
use crate::names::port;

const PASSWORD: &str = "password";
/// A second password that works while clients move to the new one.
const OLD_PASSWORD: &str = "password.old";
const DATABASES: u8 = 16;

/// What all users of a cluster are told alike.
pub struct Address {
    host: String,
    /// Set if clients must use TLS.
    authorities: Option<Vec<u8>>,
}

impl Address {
    pub fn new(Desired { names, security, .. }: &Desired, tls: &Entries) -> Self {
        let authorities = security.client_tls.then(|| tls.get("ca.crt").cloned().unwrap_or_default());
        Self { host: names.host(&names.cluster), authorities }
    }

    pub fn for_user(&self, entries: Entries, user: &UserSpec) -> Entries {
        let password = text(&entries, PASSWORD).unwrap_or_else(token);
        self.fill(entries, &user.name, &password, databases(user).first().copied().unwrap_or(0))
    }

    pub fn for_role(&self, role: &str, token: &str) -> Entries {
        self.fill(Entries::new(), role, token, 0)
    }

    fn fill(&self, mut entries: Entries, name: &str, password: &str, database: u8) -> Entries {
        let (host, port) = (&self.host, port::RESP.to_string());
        let scheme = if self.authorities.is_some() { "rediss" } else { "redis" };
        let uri = format!("{scheme}://{name}:{}@{host}:{port}/{database}", escape(password));
        let fields = [
            ("host", host.as_str()),
            ("port", &port),
            ("username", name),
            (PASSWORD, password),
            ("uri", &uri),
        ];
        entries.extend(fields.map(|(field, value)| (field.to_owned(), value.into())));
        entries.remove("ca.crt");
        entries.extend(self.authorities.clone().map(|pem| ("ca.crt".to_owned(), pem)));
        entries
    }
}

/// The name and content of the file by which nodes know a user, given its Secret.
pub fn file(user: &UserSpec, entries: &Entries) -> (String, Vec<u8>) {
    let tokens = [PASSWORD, OLD_PASSWORD].into_iter().filter_map(|name| text(entries, name)).collect();
    let known = User { role: user.role.name().to_owned(), databases: databases(user), tokens };
    (format!("{USER_FILE_PREFIX}{}", user.name), serde_json::json!(known).to_string().into())
}

/// An entry that a person may have written, and ended with a newline.
pub fn text(entries: &Entries, name: &str) -> Option<String> {
    Some(str::from_utf8(entries.get(name)?).ok()?.trim().to_owned()).filter(|text| !text.is_empty())
}

fn databases(user: &UserSpec) -> Vec<u8> {
    match &user.databases {
        Some(numbers) => numbers.iter().filter_map(|&number| number.try_into().ok()).collect(),
        None => (0..DATABASES).collect(),
    }
}

fn escape(text: &str) -> String {
    let escaped = text.bytes().map(|byte| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    });
    escaped.collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::desired::tests::desired;

    fn address(spec: Value) -> Address {
        Address::new(&desired(spec), &[("ca.crt".to_owned(), b"PEM".into())].into())
    }

    fn told(user: &UserSpec, entries: &Entries) -> Value {
        serde_json::from_slice(&file(user, entries).1).unwrap()
    }

    #[test]
    fn a_user_keeps_its_password_while_its_url_follows_the_spec() {
        let mut user: UserSpec = serde_json::from_value(json!({"name": "web", "databases": [3, 1]})).unwrap();
        let first = address(json!({})).for_user(Entries::new(), &user);
        let password = text(&first, PASSWORD).unwrap();
        assert_eq!(text(&first, "uri").unwrap(), format!("redis://web:{password}@demo.shop.svc:7402/3"));
        assert!(first.keys().eq(["host", "password", "port", "uri", "username"]));
        assert_eq!(file(&user, &first).0, "user.web");
        assert_eq!(
            told(&user, &first),
            json!({"role": "read-write", "databases": [3, 1], "tokens": [password]})
        );

        user.databases = None;
        let second = address(json!({"security": {"clientTls": true}})).for_user(first, &user);
        assert_eq!(text(&second, "uri").unwrap(), format!("rediss://web:{password}@demo.shop.svc:7402/0"));
        assert_eq!(second["ca.crt"], b"PEM");
        assert_eq!(told(&user, &second)["databases"], Value::from_iter(0..16));
    }

    #[test]
    fn an_old_password_works_beside_the_new_one() {
        let user: UserSpec = serde_json::from_value(json!({"name": "web"})).unwrap();
        let entries = address(json!({})).for_user([(OLD_PASSWORD.to_owned(), b"old\n".into())].into(), &user);
        assert_eq!(told(&user, &entries)["tokens"], json!([text(&entries, PASSWORD), "old"]));
    }

    #[test]
    fn a_token_that_a_person_chose_is_escaped_in_the_url() {
        let entries = address(json!({})).for_role("admin", "a/b@c");
        assert_eq!(text(&entries, "uri").unwrap(), "redis://admin:a%2Fb%40c@demo.shop.svc:7402/0");
    }
}
