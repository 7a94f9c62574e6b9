//! Scans: every key of a range, from one snapshot.
//!
//! Overdue keys in the first page are deleted, and the scan starts again after that. Once it has given rows its
//! snapshot cannot move, so a later page may have a key whose deadline passed just before the scan began.

use std::ops::ControlFlow;

use bytes::Bytes;

use super::Transaction;
use super::expiry::MOST_MOVES;
use super::host::{Ending, Event, Host};
use super::pages::Pages;
use super::snapshot_reader::SnapshotReader;
use crate::clock::Freshness;
use crate::key::Key;
use crate::range::{Bounds, Range};
use crate::value::Kind;
use crate::version::{Stored, Version};
use crate::view::View;
use crate::{Error, Session};

/// A scan in progress. It has no limit of size or age, but fails if a version that it needs is collected.
pub struct Scan<H: Host> {
    reader: SnapshotReader<H>,
    range: Range,
    bounds: Bounds,
    pages: Pages,
    /// How often it may yet start again.
    moves_left: usize,
    /// What any further call returns.
    ended: Option<Result<(), Error>>,
}

impl<H: Host> Scan<H> {
    /// Begins a scan of the keys with a prefix.
    pub async fn begin(
        host: H,
        prefix: &[u8],
        freshness: Freshness,
        session: Session,
    ) -> Result<Self, Error> {
        let bounds = Bounds { prefix: Bytes::copy_from_slice(prefix), ..Bounds::default() };
        Self::begin_within(host, bounds, freshness, session).await
    }

    /// Begins a scan of the keys within bounds.
    pub async fn begin_within(
        host: H,
        bounds: Bounds,
        freshness: Freshness,
        session: Session,
    ) -> Result<Self, Error> {
        let range = bounds.range()?;
        let mut reader = SnapshotReader::begin(host, freshness, &session).await?;
        let pages = Pages::open(&mut reader, &range, true).await?;
        Ok(Self { reader, range, bounds, pages, moves_left: MOST_MOVES, ended: None })
    }

    /// The next rows in order, or none at the end. A page is never empty.
    pub async fn next_page(&mut self) -> Result<Option<Vec<(Key, Stored)>>, Error> {
        if let Some(ended) = &self.ended {
            return ended.clone().map(|()| None);
        }
        let (ending, ended) = match self.live_page().await {
            Ok(None) => (Ending::Committed, Ok(())),
            Ok(page) => return Ok(page),
            Err(error) => (Ending::Aborted(error.code()), Err(error)),
        };
        self.reader.host.record(Event::Ended { update: false, ending });
        self.ended.insert(ended).clone().map(|()| None)
    }

    /// Reads keys outside its range from the same snapshot, such as the pages of a collection. It judges no deadline.
    pub async fn get_many(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        Ok(self.reader.read(keys).await?.into_iter().map(Version::into_stored).collect())
    }

    /// The view that it runs in.
    pub fn view(&self) -> &View {
        &self.reader.epoch_reader.view
    }

    /// All that the client has now seen.
    pub fn session(&self) -> Session {
        self.reader.session()
    }

    async fn live_page(&mut self) -> Result<Option<Vec<(Key, Stored)>>, Error> {
        let mut page = self.pages.next(&mut self.reader).await?;
        for _ in 0..std::mem::take(&mut self.moves_left) {
            if !self.reader.expire_rows(&page).await? {
                break;
            }
            self.reader.restart();
            self.pages = Pages::open(&mut self.reader, &self.range, true).await?;
            page = self.pages.next(&mut self.reader).await?;
        }
        page.truncate(page.partition_point(|(key, _)| !self.bounds.ends_before(key.as_bytes())));
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}

impl<H: Host> Transaction<H> {
    /// Shows `visit` the keys of a range: first those that it has put, then the rest in order.
    ///
    /// They come from its snapshot, but a commit does not check that they are still all the keys there are.
    pub async fn list(
        &mut self,
        range: &Range,
        visit: impl FnMut(Key, Kind) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let result = self.visit(range, visit).await;
        self.checked(result)
    }

    async fn visit(
        &mut self,
        range: &Range,
        mut visit: impl FnMut(Key, Kind) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.check_running()?;
        let own = self.writes.iter().filter(|(key, _)| range.contains(key));
        let own: Vec<_> =
            own.filter_map(|(key, (value, _))| Some((key.clone(), value.as_ref()?.kind))).collect();
        let mut flow = own.into_iter().try_for_each(|(key, kind)| visit(key, kind));
        let (mut pages, mut page) = self.first_page(range).await?;
        self.has_listed = true;
        while flow.is_continue() && !page.is_empty() {
            self.check_running()?;
            let living = page.iter().filter(|(_, stored)| !stored.value.is_overdue(self.reader.unix_micros));
            let room = self.most_keys.saturating_sub(self.listed.len());
            self.listed.extend(living.take(room).map(|(key, _)| key.clone()));
            let mut others = page.into_iter().filter(|(key, _)| !self.writes.contains_key(key));
            flow = others.try_for_each(|(key, stored)| visit(key, stored.value.kind));
            page = if flow.is_continue() { pages.next(&mut self.reader).await? } else { Vec::new() };
        }
        Ok(())
    }

    async fn first_page(&mut self, range: &Range) -> Result<(Pages, Vec<(Key, Stored)>), Error> {
        let mut moves_left = MOST_MOVES;
        loop {
            let mut pages = Pages::open(&mut self.reader, range, false).await?;
            let page = pages.next(&mut self.reader).await?;
            // A key that it has read stays as it is, or the transaction would conflict with its own expiry.
            let is_new =
                |(key, _): &&(Key, Stored)| !self.writes.contains_key(key) && !self.reads.contains_key(key);
            let new = Vec::from_iter(page.iter().filter(is_new).cloned());
            if moves_left == 0
                || !self.reader.expire_rows(&new).await?
                || !self.move_snapshot(self.reads.len()).await?
            {
                return Ok((pages, page));
            }
            moves_left -= 1;
        }
    }
}
