//! Deletes the pages of collections that have lost their headers. Such a collection is an *orphan*.
//!
//! **The rule:** if one snapshot has an owner key, and the key that it names holds another id or none, the id is dead.
//! Only a transaction that has read the header can store the id again, and it would conflict with the one that dropped
//! the header. So the pages can go in any number of transactions. The owner key goes last, and a sweep that breaks off
//! is therefore found again.

use std::ops::ControlFlow;

use gmu_engine::limits::PAGE_KEYS;
use gmu_engine::{Error, Freshness, Host, Key, Range, Retry, Session, Transaction, read_once};

use crate::Id;

/// The keys that are read together. Each may by now hold a value of the largest size.
const READ_TOGETHER: usize = 64;

/// What one transaction has deleted.
pub struct Swept {
    /// The pages.
    pub pages: u64,
    /// The collections of which nothing is left.
    pub collections: u64,
}

/// The first keys of a range, and the rest of it if there may be more.
pub async fn first_keys<H: Host>(host: &H, range: Range) -> Result<(Vec<Key>, Option<Range>), Error> {
    let mut transaction = Retry::new(host, Freshness::Fresh).begin(&Session::default()).await?;
    let keys = list(&mut transaction, &range, PAGE_KEYS).await?;
    let rest = keys.get(PAGE_KEYS - 1).map(|last| range.after(last.clone()));
    Ok((keys, rest))
}

/// Orphans, and how far their sweep has come.
#[derive(Default)]
pub struct Orphans {
    /// The owner key of each, and the pages that may be left.
    left: Vec<(Key, Range)>,
    /// It has seen their headers go.
    session: Session,
}

impl Orphans {
    /// Finds the orphans among the collections with these owner keys. It also gives the owner keys of the live ones.
    pub async fn among<H: Host>(host: &H, owners: &[Key]) -> Result<(Self, Vec<Key>), Error> {
        let (mut orphans, mut live) = (Self::default(), Vec::new());
        for batch in owners.chunks(READ_TOGETHER) {
            match orphans.judge(host, batch, &mut live).await {
                Err(Error::TransactionTooLarge) => {
                    for one in batch.chunks(1) {
                        orphans.judge(host, one, &mut live).await?;
                    }
                }
                result => result?,
            }
        }
        Ok((orphans, live))
    }

    /// Deletes some of their pages in one transaction, unless none is left. It only deletes, so it needs no room.
    pub async fn sweep_some<H: Host>(&mut self, host: &H) -> Result<Option<Swept>, Error> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let mut transaction = Retry::new(host, Freshness::Fresh).begin(&self.session).await?;
        let (mut doomed, mut finished) = (Vec::new(), Vec::new());
        for (owner, pages) in self.left.iter_mut().take(READ_TOGETHER) {
            let most = PAGE_KEYS - doomed.len();
            doomed.extend(list(&mut transaction, pages, most).await?);
            if let Some(last) = doomed.get(PAGE_KEYS - 1) {
                *pages = pages.clone().after(last.clone());
                break;
            }
            finished.push(owner.clone());
        }
        let swept = Swept { pages: doomed.len() as u64, collections: finished.len() as u64 };
        self.left.drain(..finished.len());
        let commit = async {
            doomed.into_iter().chain(finished).try_for_each(|key| transaction.delete(key))?;
            transaction.commit(None).await
        };
        // After a failure it must not go on, since it would skip those pages and then delete their owner key.
        commit.await.inspect_err(|_| self.left.clear()).map(|_| Some(swept))
    }

    async fn judge<H: Host>(&mut self, host: &H, owners: &[Key], live: &mut Vec<Key>) -> Result<(), Error> {
        let named = read_once(host.clone(), owners, Freshness::Fresh, &mut self.session).await?;
        let pairs = owners.iter().zip(named);
        let pairs = pairs.filter_map(|(owner, name)| Some([owner.clone(), Key::decode(&name?.value.bytes)?]));
        let keys = Vec::from_iter(pairs.flatten());
        if keys.is_empty() {
            return Ok(());
        }
        // The owner keys are read again, because a RENAME may have come in between.
        let values = read_once(host.clone(), &keys, Freshness::Fresh, &mut self.session).await?;
        for ([owner, key], [name, value]) in keys.as_chunks().0.iter().zip(values.as_chunks().0) {
            let (Some(id), Some(name)) = (Id::of_owner_key(owner), name) else { continue };
            if name.value.bytes == key.encoded()
                && value.as_ref().and_then(|it| Id::of(&it.value)) != Some(id)
            {
                self.left.push((owner.clone(), id.pages()));
            } else {
                live.push(owner.clone());
            }
        }
        Ok(())
    }
}

async fn list<H: Host>(
    transaction: &mut Transaction<H>,
    range: &Range,
    most: usize,
) -> Result<Vec<Key>, Error> {
    let mut keys = Vec::new();
    let visit = |key, _| {
        keys.push(key);
        if keys.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    transaction.list(range, visit).await.map(|()| keys)
}
