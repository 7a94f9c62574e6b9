//! A cluster's tokens and certificates. The operator never touches a Secret that it did not make.
//!
//! They have no owner, so that they outlive the resource as its volumes do, and clients keep their access.

mod authority;
mod plan;
mod store;
mod users;

use anyhow::Context as _;
use gmu_crds::UserRole;
use gmu_transport::{Identity, Pem};
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use self::plan::Entries;
use self::store::{SecretStore, entries_of};
use self::users::Address;
use crate::apply::Writer;
use crate::desired::Desired;
use crate::digest;
use crate::error::Error;
use crate::names::Names;
use crate::plan::{Note, Reason};

pub struct Reconciled {
    /// The members' identity, or why they have none.
    pub identity: Result<Identity, Note>,
    /// Why some users have no Secret.
    pub holds: Vec<Note>,
}

/// Brings the Secrets up to date.
pub async fn reconcile(writer: &Writer<'_>, desired: &Desired) -> Result<Reconciled, Error> {
    let (names, store) = (&desired.names, SecretStore { writer, may_write: !desired.paused });
    let tokens = store.update(&names.credentials(), |entries| Ok(plan::credentials(entries))).await?;
    let tls = keep_certificate(&store, desired).await?;
    let authorities = match &desired.security.ca_secret_name {
        Some(name) => store.read(name).await?,
        None => tls.clone(),
    };
    let mut files = entries_of(tls.as_ref());
    files.remove("ca.crt");
    files.extend(entries_of(authorities.as_ref()).remove_entry("ca.crt"));

    let address = Address::new(desired, &files);
    let (users, holds) = keep_users(&store, desired, &address, &entries_of(tokens.as_ref())).await?;
    let versions =
        [&tokens, &tls, &authorities, &users].map(|it| it.as_ref().map(ResourceExt::resource_version));
    store.stamp_pods(&digest::of(&versions)).await?;

    let identity = tls.context("it does not exist").and_then(|_| identity(&files, names));
    Ok(Reconciled { identity: identity.map_err(|cause| unusable(desired, &cause)), holds })
}

async fn keep_certificate(store: &SecretStore<'_>, desired: &Desired) -> Result<Option<Secret>, Error> {
    let (names, now) = (&desired.names, Timestamp::now());
    let mut authority = None;
    if desired.security.tls_secret_name.is_none() {
        let renew = |entries| {
            let (renewed, entries) = plan::authority(&entries, names, desired.security.ca_revision, now)?;
            authority = Some(renewed);
            Ok(entries)
        };
        store.update(&names.authority(), renew).await?;
    }
    let name = desired.tls_secret();
    match authority {
        Some(authority) => {
            store.update(&name, |entries| plan::certificate(entries, &authority, names, now)).await
        }
        None => store.read(&name).await,
    }
}

/// Gives the Secret that the nodes mount, and a hold for each Secret that cannot be written.
async fn keep_users(
    store: &SecretStore<'_>,
    desired: &Desired,
    address: &Address,
    tokens: &Entries,
) -> Result<(Option<Secret>, Vec<Note>), Error> {
    let (names, mut unclaimed) = (&desired.names, store.read_users().await?);
    let (mut files, mut holds) = (Entries::new(), Vec::new());
    let roles =
        UserRole::ALL.map(UserRole::name).into_iter().filter(|role| users::text(tokens, role).is_some());
    let accounts =
        roles.map(|role| (role, None)).chain(desired.users.iter().map(|it| (&it.name[..], Some(it))));
    for (account, user) in Vec::from_iter(accounts) {
        let name = names.user(account);
        let existing = match unclaimed.remove(&name) {
            None => store.read(&name).await?,
            listed => listed,
        };
        let change = |entries| {
            Ok(match user {
                Some(user) => address.for_user(entries, user),
                None => address.for_role(account, &users::text(tokens, account).unwrap_or_default()),
            })
        };
        match store.write(&name, existing, Some(account), change).await {
            Ok(Some(secret)) if !store.is_ours(&secret) => holds.push(taken(&name)),
            Ok(secret) => files.extend(user.map(|user| users::file(user, &entries_of(secret.as_ref())))),
            // A quota on Secrets must not stop the rest of the cluster.
            Err(error) if error.is_refusal() => holds.push(Note::new(Reason::Refused, error.to_string())),
            Err(error) => return Err(error),
        }
    }
    let mounted = store.update(&names.node_users(), |_| Ok(files)).await?;
    holds.extend(
        mounted.iter().filter(|secret| !store.is_ours(secret)).map(|secret| taken(&secret.name_any())),
    );
    for secret in unclaimed.values() {
        store.delete(secret).await?;
    }
    Ok((mounted, holds))
}

fn taken(name: &str) -> Note {
    Note::new(Reason::SecretTaken, format!("Secret {name} is not this cluster's, but a user needs its name"))
}

fn unusable(desired: &Desired, cause: &anyhow::Error) -> Note {
    let (name, security) = (desired.tls_secret(), &desired.security);
    let advice = match &security.ca_secret_name {
        Some(other) => format!("; ca.crt is taken from Secret {other}"),
        None if security.tls_secret_name.is_none() && !desired.paused => {
            format!("; the operator needs the names {name} and {} for its own", desired.names.authority())
        }
        None => String::new(),
    };
    Note::new(Reason::BadCertificate, format!("Secret {name} is not usable: {cause:#}{advice}"))
}

fn identity(entries: &Entries, names: &Names) -> anyhow::Result<Identity> {
    let pem =
        Pem::from_files(|file| entries.get(file).cloned().with_context(|| format!("it has no {file}")))?;
    Identity::new(pem, &names.member_name())
}
