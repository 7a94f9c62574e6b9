//! The task that deletes the pages of dropped collections. [`gmu_collections::sweep`] says why that is safe.
//!
//! A node sweeps the partitions whose home it is, so nothing happens before cluster version 2. As a rule it only
//! follows the hints of its own store, and so has nothing to do while no collection changes. Hints can get lost, so it
//! also *searches* all the owner keys of its partitions: in each new view, after a failure, and once an hour.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use gmu_collections::sweep::{Orphans, first_keys};
use gmu_engine::node::{Epoch, EpochReader, Request, Time};
use gmu_engine::{Error, Event, Freshness, Home, Host, Key, Range, RoundHost, Session, read_once};
use gmu_host::Handle;
use gmu_proto::backup::RESTORING;
use tokio::time::{Instant, sleep};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const SEARCH_EVERY: Duration = Duration::from_secs(3600);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// A hint can arrive before its write can be read, so a collection that was found alive is looked at once more.
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(5);

pub async fn run(handle: Handle) {
    let mut sweeper = Sweeper {
        host: Uncounted(handle),
        duty: None,
        search: None,
        searched_at: Instant::now(),
        has_lost_hints: false,
        second_looks: VecDeque::new(),
    };
    loop {
        sleep(LOOK_EVERY).await;
        if let Err(error) = sweeper.step().await {
            tracing::debug!(%error, "the sweeper will search for what it has left");
            sweeper.has_lost_hints = true;
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

struct Sweeper {
    host: Uncounted,
    /// When its last search began: the epoch, and whether it led. A new leader of RAM-DUR has the same epoch.
    duty: Option<(Epoch, bool)>,
    /// The owner keys that the search has yet to look at. It takes one page of them in each step.
    search: Option<Range>,
    searched_at: Instant,
    has_lost_hints: bool,
    second_looks: VecDeque<(Instant, Vec<Key>)>,
}

impl Sweeper {
    async fn step(&mut self) -> Result<(), Error> {
        let handle = self.host.0.clone();
        let (Some(backend), Some(reader), true) = (handle.backend(), handle.reader(), handle.is_ready())
        else {
            return Ok(());
        };
        let is_home = |key: &Key| handle.home(key) == Some(Home::Here);
        let is_own = |partition| is_home(&Key::of_owner(partition, b""));
        let (dropped, duty) = (backend.take_dropped(), Some((reader.view().epoch, is_own(0))));
        self.has_lost_hints |= dropped.is_incomplete;
        // A search that is under way ends first, or it might never reach the last keys.
        let is_due =
            self.search.is_none() && (self.has_lost_hints || self.searched_at.elapsed() > SEARCH_EVERY);
        if duty != self.duty || is_due {
            let range = Range::of_owners().within_any(is_own);
            self.search = (range.starts().next().is_some() && !reader.holds_none_of(&range)).then_some(range);
            (self.duty, self.searched_at, self.has_lost_hints) = (duty, Instant::now(), false);
        }

        let suspects = dropped.suspects.into_iter().filter(|(written, _)| is_home(written));
        let live = self.sweep(&Vec::from_iter(BTreeSet::from_iter(suspects.map(|(_, owner)| owner)))).await?;
        if !live.is_empty() {
            self.second_looks.push_back((Instant::now() + LOOK_AGAIN_AFTER, live));
        }
        while let Some((_, owners)) = self.second_looks.pop_front_if(|(due, _)| *due <= Instant::now()) {
            self.sweep(&owners).await?;
        }
        if let Some(range) = self.search.clone() {
            let (owners, rest) = first_keys(&self.host, range).await?;
            self.search = rest;
            self.sweep(&owners).await?;
        }
        Ok(())
    }

    /// Gives the owner keys of the collections that are alive.
    async fn sweep(&self, owners: &[Key]) -> Result<Vec<Key>, Error> {
        // A restore may store a collection's pages before its header. The owner keys were found before this look, so
        // if it finds no restore, the one that stored them has ended.
        let (mark, session) = ([Key::new(RESTORING.as_bytes())?], &mut Session::default());
        if !owners.is_empty()
            && read_once(self.host.clone(), &mark, Freshness::Fresh, session).await?[0].is_some()
        {
            return Err(Error::NotServing);
        }
        let ((mut orphans, live), metrics) =
            (Orphans::among(&self.host, owners).await?, &self.host.0.services().metrics);
        while let Some(swept) = orphans.sweep_some(&self.host).await? {
            metrics.swept_pages.inc_by(swept.pages);
            metrics.swept_collections.inc_by(swept.collections);
        }
        Ok(live)
    }
}

/// Keeps the sweeper's reads and transactions out of the metrics, which describe those of clients.
#[derive(Clone)]
struct Uncounted(Handle);

impl Host for Uncounted {
    type Reply = <Handle as Host>::Reply;
    type Sleep = <Handle as Host>::Sleep;

    fn now(&self) -> Time {
        self.0.now()
    }

    fn unix_micros(&self) -> u64 {
        self.0.unix_micros()
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        self.0.reader()
    }

    fn submit(&self, request: Request) -> Self::Reply {
        self.0.submit(request)
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        self.0.sleep(span)
    }

    fn let_others_run(&self) -> impl Future<Output = ()> {
        self.0.let_others_run()
    }

    fn record(&self, _: Event) {}
}
