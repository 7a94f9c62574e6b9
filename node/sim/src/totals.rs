//! What runs did, to show that they tested something.

use std::fmt;
use std::ops::AddAssign;

use gmu_engine::{Ending, Event, Freshness, Source};

/// Declares the counts, and adds them up one by one.
macro_rules! totals {
    ($($count:ident),* $(,)?) => {
        /// The counts of one run, or of several.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[allow(missing_docs, reason = "`Display` names each")]
        pub struct Totals {
            $(pub $count: u64,)*
        }

        impl AddAssign for Totals {
            fn add_assign(&mut self, other: Self) {
                $(self.$count += other.$count;)*
            }
        }
    };
}

totals! {
    updates, read_only, aborted, unknown, cache_hits, fresh_hits, remote_reads, views,
    replays, checkpoints,
    cuts, cursors_too_old,
    commands_in_rounds, bundles, increments, increment_commits, writes, write_commits,
    jobs_stored, job_snapshots, job_cuts, pages_made, pages_swept,
}

impl Totals {
    pub(crate) fn count(&mut self, event: Event) {
        match event {
            Event::Reads(Source::Cache, keys) => self.cache_hits += keys,
            Event::Reads(Source::Remote, keys) => self.remote_reads += keys,
            Event::Hits(Freshness::Fresh, keys) => self.fresh_hits += keys,
            Event::Reads(Source::Local, _)
            | Event::Hits(..)
            | Event::Missed(_)
            | Event::Expired(_)
            | Event::Evicted(_) => {}
            Event::Ended { update: true, ending: Ending::Committed } => self.updates += 1,
            Event::Ended { update: false, ending: Ending::Committed } => self.read_only += 1,
            Event::Ended { ending: Ending::Aborted(_), .. } => self.aborted += 1,
            Event::Ended { ending: Ending::Unknown, .. } => self.unknown += 1,
        }
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { updates, read_only, aborted, unknown, views, .. } = self;
        write!(f, "transactions: {updates} updates and {read_only} read-only committed, ")?;
        write!(f, "{aborted} aborted, {unknown} unknown, in {views} views")?;
        let Self { cache_hits, fresh_hits, remote_reads, replays, checkpoints, .. } = self;
        write!(f, "\nreads: {cache_hits} cache hits ({fresh_hits} under leases), {remote_reads} remote")?;
        write!(f, "\nlog: {replays} replays at a restart, {checkpoints} checkpoints")?;
        if let Self { cuts: cuts @ 1.., cursors_too_old, .. } = self {
            write!(f, "\nfeed: {cuts} cuts, {cursors_too_old} cursors too old")?;
        }
        if let Self { increments: increments @ 1.., increment_commits, writes, write_commits, .. } = self {
            let Self { commands_in_rounds, bundles, .. } = self;
            write!(f, "\nrounds: {commands_in_rounds} commands, {bundles} bundles; ")?;
            write!(f, "{increments} increments in {increment_commits} commits, ")?;
            write!(f, "{writes} simple writes in {write_commits} commits")?;
            let Self { jobs_stored, job_snapshots, job_cuts, pages_made, pages_swept, .. } = self;
            write!(f, "\ncollections: {jobs_stored} jobs pushed or moved, ")?;
            write!(f, "{pages_made} pages made, {pages_swept} swept; ")?;
            write!(f, "{job_snapshots} snapshots and {job_cuts} cuts of the feed checked")?;
        }
        Ok(())
    }
}
