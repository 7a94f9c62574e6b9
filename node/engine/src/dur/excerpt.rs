//! RAM-DUR's part in the change feed. A core's latest deliveries are its journal, and a commit's count is its stamp.

use std::time::Duration;

use super::Delivery;
use crate::edit::{Cause, Edit};
use crate::ids::PartitionId;
use crate::message::{Excerpt, Gathering, Inquiry, Place};

/// Answers from the deliveries after the inquiry's stamp, each with its age and the causes of its writes.
///
/// `current` is the cluster's count. There are no deliveries if the core no longer has them all.
pub fn excerpt<'a>(
    inquiry: &Inquiry,
    current: u64,
    deliveries: Option<impl Iterator<Item = (&'a Delivery, Duration, &'a [Cause])>>,
) -> Excerpt {
    let covers = PartitionId::all().filter(|_| deliveries.is_some()).collect();
    let (mut page, mut through) = (Gathering::new(inquiry), inquiry.after);
    let wanted = deliveries.filter(|_| !inquiry.partitions.is_empty()).into_iter().flatten();
    for (Delivery { count, version, writes }, age, causes) in
        wanted.take_while(|(it, ..)| it.count <= current)
    {
        let edits =
            writes.iter().zip(causes).map(|(write, &cause)| Edit::new(write.clone(), *version, cause));
        through = Place::end_of(*count);
        if !page.take(through, age, &Vec::from_iter(edits)) {
            break;
        }
    }
    Excerpt { covers, closed: current, latest: current, commits: page.commits, through, flushed: None }
}
