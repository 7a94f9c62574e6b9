//! What a follower of the change feed asks a node, and the answer. All of it exists since version 2.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::database::Databases;
use crate::edit::Edit;
use crate::filter::Filter;
use crate::ids::{CommitId, Epoch, VersionId};
use crate::sets::PartitionSet;

/// An excerpt ends once it has passed either. A follower must outrun all writers, so they are more than a scan's.
const PAGE_EDITS: usize = 8192;
const PAGE_BYTES: usize = 1 << 20;

/// Where a commit stands among those of its epoch. A commit comes after all that it depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    /// The highest entry of its clock.
    pub stamp: u64,
    /// The sum of the entries, which orders commits that depend on each other and share a stamp.
    pub weight: u64,
    /// None stands before all commits that are otherwise equal.
    pub id: Option<CommitId>,
}

impl Place {
    /// After every commit with this stamp.
    pub(crate) fn end_of(stamp: u64) -> Self {
        Self { stamp, weight: u64::MAX, id: None }
    }
}

/// Asks for a part of a node's journal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inquiry {
    pub epoch: Epoch,
    /// The stamp of the asker's cursor.
    pub passed: u64,
    /// It has this node's commits up to here.
    pub after: Place,
    /// The node must stamp all later commits above this.
    pub reach: u64,
    /// With none, the answer has no commits.
    pub partitions: PartitionSet,
    pub filter: Filter,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Excerpt {
    /// The partitions for which the node has all the commits that the asker lacks.
    pub covers: PartitionSet,
    /// No cursor may pass this stamp, except by leaving the epoch.
    pub closed: u64,
    /// The node's highest proposal in the epoch that is open.
    pub latest: u64,
    pub commits: Vec<Noted>,
    /// It has given all its commits up to here.
    pub through: Place,
    /// The databases that were emptied when the epoch ended, and how long ago that was.
    pub flushed: Option<(Databases, Duration)>,
}

/// A commit's writes in the partitions that were asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Noted {
    pub version: VersionId,
    pub place: Place,
    /// How long ago the node applied it.
    pub age: Duration,
    pub edits: Vec<Edit>,
}

/// Gathers one page of commits for an inquiry.
pub(crate) struct Gathering<'a> {
    inquiry: &'a Inquiry,
    pub commits: Vec<Noted>,
    visited: usize,
    bytes: usize,
}

impl<'a> Gathering<'a> {
    pub fn new(inquiry: &'a Inquiry) -> Self {
        Self { inquiry, commits: Vec::new(), visited: 0, bytes: 0 }
    }

    /// Takes the wanted edits of the next commit, and says whether the page has room for another.
    pub fn take(&mut self, place: Place, age: Duration, all: &[Edit]) -> bool {
        let Inquiry { partitions, filter, .. } = self.inquiry;
        let asked = all.iter().filter(|edit| partitions.contains(edit.key.partition()));
        let edits = Vec::from_iter(asked.filter_map(|edit| filter.pass(edit)));
        self.visited += all.len().max(1);
        self.bytes += edits.iter().map(Edit::bytes).sum::<usize>();
        if let Some(first) = edits.first() {
            self.commits.push(Noted { version: first.version, place, age, edits });
        }
        self.visited < PAGE_EDITS && self.bytes < PAGE_BYTES
    }
}
