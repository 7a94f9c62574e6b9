//! What a cluster's Secrets should hold. It reads nothing but its arguments and random numbers.

use std::collections::BTreeMap;

use gmu_crds::UserRole;
use k8s_openapi::jiff::Timestamp;
use ring::rand::{SystemRandom, generate};

use super::authority::{Authority, CERTIFICATE_LIFE, is_due};
use crate::digest::hex;
use crate::names::Names;

const AUTHORITY: &str = "authority.json";
const ISSUED: &str = "issued";

/// A Secret's entries.
pub type Entries = BTreeMap<String, Vec<u8>>;

/// Gives each role that has no token a new one, so deleting an entry replaces its token.
pub fn credentials(mut entries: Entries) -> Entries {
    for role in UserRole::ALL {
        entries.entry(role.name().to_owned()).or_insert_with(|| token().into());
    }
    entries
}

pub fn token() -> String {
    hex(&generate::<[u8; 24]>(&SystemRandom::new()).expect("the system has random numbers").expose())
}

pub fn authority(
    entries: &Entries,
    names: &Names,
    revision: i32,
    now: Timestamp,
) -> Result<(Authority, Entries), rcgen::Error> {
    let old = entries.get(AUTHORITY).and_then(|text| serde_json::from_slice(text).ok());
    let authority = Authority::renewed(old, names, revision, now)?;
    let entries = [(AUTHORITY.to_owned(), serde_json::json!(authority).to_string().into())].into();
    Ok((authority, entries))
}

/// Issues a certificate if there is none that is usable, recent and from this authority.
pub fn certificate(
    entries: Entries,
    authority: &Authority,
    names: &Names,
    now: Timestamp,
) -> Result<Entries, rcgen::Error> {
    let (trusted, issued) =
        (authority.trusted(), entries.get(ISSUED).and_then(|text| str::from_utf8(text).ok()?.parse().ok()));
    let is_recent = issued.is_some_and(|issued| !is_due(issued, CERTIFICATE_LIFE, now));
    if is_recent
        && entries.get("ca.crt").is_some_and(|old| old == trusted.as_bytes())
        && super::identity(&entries, names).is_ok()
    {
        return Ok(entries);
    }
    let (chain, key) = authority.issue(names, now)?;
    let entries = [("tls.crt", chain), ("tls.key", key), ("ca.crt", trusted), (ISSUED, now.to_string())];
    Ok(entries.map(|(name, text)| (name.to_owned(), text.into())).into())
}

#[cfg(test)]
mod tests {
    use gmu_transport::Dialer;
    use k8s_openapi::jiff::SignedDuration;
    use tokio::net::TcpListener;

    use super::super::{authority::OVERLAP, identity};
    use super::*;

    /// The two Secrets of one cluster.
    #[derive(Clone, Default, PartialEq)]
    struct Stored(Entries, Entries);

    fn names() -> Names {
        Names::new("shop", "demo")
    }

    impl Stored {
        fn pass(&self, revision: i32, now: Timestamp) -> Self {
            let (authority, kept) = authority(&self.0, &names(), revision, now).unwrap();
            Self(kept, certificate(self.1.clone(), &authority, &names(), now).unwrap())
        }

        /// Whether members with these Secrets accept each other, whichever of them calls.
        async fn meets(&self, other: &Self) -> bool {
            let mut is_accepted = true;
            for (caller, callee) in [(self, other), (other, self)] {
                let [caller, callee] = [caller, callee].map(|stored| identity(&stored.1, &names()).unwrap());
                let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
                let (dialer, address) =
                    (Dialer::member(Some(caller.into())), listener.local_addr().unwrap().to_string());
                let accept = async { callee.accept_member(listener.accept().await?.0).await };
                is_accepted &= matches!(tokio::join!(dialer.dial(&address), accept), (Ok(_), Ok(_)));
            }
            is_accepted
        }
    }

    #[tokio::test]
    async fn o18_members_meet_across_each_step_of_a_rotation_and_the_old_authority_then_ends() {
        let (now, hours) = (Timestamp::now(), SignedDuration::from_hours);
        let first = Stored::default().pass(0, now - hours(24 * 70));
        assert!(first.pass(0, now - hours(24 * 20)) == first, "a recent certificate causes no write");

        let renewed = first.pass(0, now - OVERLAP - hours(2));
        assert!(renewed.0 == first.0 && renewed.1["tls.key"] != first.1["tls.key"]);
        let rotated = renewed.pass(1, now - OVERLAP - hours(1));
        let retired = rotated.pass(1, now);
        assert!(
            first.meets(&renewed).await && renewed.meets(&rotated).await && rotated.meets(&retired).await
        );
        assert!(!retired.meets(&renewed).await && !retired.meets(&Stored::default().pass(1, now)).await);
    }

    #[test]
    fn an_aged_authority_and_a_damaged_certificate_are_replaced() {
        let now = Timestamp::now();
        let aged = Stored::default().pass(0, now - SignedDuration::from_hours(24 * 365 * 5));
        let mut stored = aged.pass(0, now);
        assert!(stored.0 != aged.0);
        stored.1.insert("tls.key".to_owned(), b"gone".into());
        assert!(identity(&stored.pass(0, now).1, &names()).is_ok());
    }

    #[test]
    fn only_missing_tokens_are_made() {
        let mut entries = credentials(Entries::new());
        let old = entries.remove("admin").unwrap();
        entries.insert("admin.previous".to_owned(), old.clone());
        let renewed = credentials(entries.clone());
        assert!(renewed["admin"] != old && entries.iter().all(|(name, token)| renewed[name] == *token));
    }
}
