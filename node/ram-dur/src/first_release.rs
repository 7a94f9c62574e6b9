//! Keeps the headers of collections from vnodes of the first release, which could not decode them.
//!
//! Such a vnode gets hashes of up to 8 MiB, made flat. Its read of any other collection fails.

use gmu_collections::Source;
use gmu_collections::form::fit_first_version;
use gmu_engine::dur::{Fetched, Page};
use gmu_engine::{Error, Key, Range, Stored};

use crate::calls::News;
use crate::member::RamDurMember;

struct Snapshot<'a> {
    member: &'a RamDurMember,
    at: u64,
}

impl Source for Snapshot<'_> {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        Ok(self.member.fetch(keys, self.at).await?.into_iter().map(|fetched| fetched.stored).collect())
    }
}

impl Snapshot<'_> {
    async fn fit(&mut self, values: Vec<&mut Stored>) -> Result<(), Error> {
        for Stored { value, .. } in values {
            fit_first_version(self, value).await?.then_some(()).ok_or(Error::NotServing)?;
        }
        Ok(())
    }
}

pub async fn fetch(member: &RamDurMember, keys: &[Key], at: u64) -> Result<Vec<Fetched>, Error> {
    let mut fetched = member.fetch(keys, at).await?;
    let values = fetched.iter_mut().filter_map(|it| it.stored.as_mut()).collect();
    Snapshot { member, at }.fit(values).await.map(|()| fetched)
}

pub async fn page(
    member: &RamDurMember,
    range: Box<Range>,
    with_bytes: bool,
    at: u64,
) -> Result<Page, Error> {
    let mut page = member.page(range, with_bytes, at).await?;
    let values = page.values().collect();
    Snapshot { member, at }.fit(values).await.map(|()| page)
}

/// Deliveries with a header become a gap, after which the vnode forgets its keys and fetches them again.
pub fn news(news: News) -> News {
    let News::Deliveries(deliveries) = &news else { return news };
    let mut values =
        deliveries.iter().flat_map(|delivery| &delivery.writes).filter_map(|(_, value)| value.as_ref());
    match deliveries.last() {
        Some(last) if values.any(|value| value.kind.is_header()) => News::Gap(last.count),
        _ => news,
    }
}
