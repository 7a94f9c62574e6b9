//! Breaks one rule of the protocol at a time, by changing messages on their way, and expects the checks to
//! notice. A checker that passed these would prove nothing by passing the real thing.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use gmu_engine::message::{Answer, Excerpt, Message, Prepare, ReadReply, Validity};
use gmu_engine::node::{Epoch, NodeId, PartitionId, Time};
use gmu_engine::{Freshness, Snapshot, VectorClock};
use gmu_intent::ClusterVersion;
use gmu_sim::checker::Violation;
use gmu_sim::{FIRST_SUBSCRIBER, Failure, Fate, Mode, Planted, Run, Trial, Variant};

fn assert_caught(mode: Mode, expected: fn(&Failure) -> bool, plant: fn(&mut Message)) {
    assert_caught_in(Trial(mode, Variant::Gmu), expected, plant);
}

fn assert_caught_in(trial: Trial, expected: fn(&Failure) -> bool, plant: fn(&mut Message)) {
    assert_caught_by_receiver(trial, expected, move |_, message| plant(message));
}

fn assert_caught_by_receiver(
    trial: Trial,
    expected: fn(&Failure) -> bool,
    plant: impl Fn(usize, &mut Message) + Copy + 'static,
) {
    let fails = |seed: u64| {
        let run = Run::new(trial, seed);
        run.sim.rule(move |_, to, message| {
            plant(to, message);
            Fate::Deliver
        });
        run.check().is_err_and(|failure| expected(&failure))
    };
    assert!((0..1000).any(fails), "no seed showed the planted fault");
}

/// A clock with one entry. The engine's own assertions would catch a commit that is stamped before its receiver's vote.
fn clock_of(node: usize, value: u64) -> VectorClock {
    let entries = Vec::from_iter((0..=node).map(|place| if place == node { value } else { 0 }));
    serde_json::from_value(entries.into()).unwrap()
}

fn is_torn(failure: &Failure) -> bool {
    matches!(failure, Failure::Violation(Violation::TornSnapshot(_)))
}

fn is_cycle(failure: &Failure) -> bool {
    matches!(failure, Failure::Violation(Violation::NotSerializable(_)))
}

fn is_stale(failure: &Failure) -> bool {
    matches!(failure, Failure::Violation(Violation::Stale { .. }))
}

#[test]
fn reads_that_are_not_validated() {
    assert_caught(Mode::None, is_cycle, |message| {
        if let Message::Prepare(prepare) = message {
            Arc::make_mut(prepare).reads.clear();
        }
    });
}

/// Only the first in each run, since its made-up clock must be beyond every vote.
#[test]
fn aborts_that_commit() {
    let fails = |seed: u64| {
        let (run, is_planted) = (Run::new(Trial(Mode::None, Variant::Gmu), seed), Cell::new(false));
        run.sim.rule(move |_, to, message| {
            if let Message::Decide { clock: clock @ None, .. } = message
                && !is_planted.replace(true)
            {
                *clock = Some(clock_of(to, 1 << 20));
            }
            Fate::Deliver
        });
        matches!(run.check(), Err(Failure::AppliedAfterAbort(_)))
    };
    assert!((0..1000).any(fails), "no seed showed the planted fault");
}

#[test]
fn commits_that_lose_their_clock() {
    assert_caught_by_receiver(Trial(Mode::None, Variant::Gmu), is_torn, |to, message| {
        if let Message::Decide { clock: Some(clock), .. } = message {
            *clock = clock_of(to, clock[NodeId::new(to).unwrap()]);
        }
    });
}

#[test]
fn sessions_that_replicas_do_not_honour() {
    let went_back = |failure: &Failure| matches!(failure, Failure::Violation(Violation::SessionWentBack(_)));
    assert_caught(Mode::None, went_back, |message| {
        if let Message::Read { read, .. } = message
            && let gmu_engine::message::Query::Page { .. } = read.query
            && read.freshness == Freshness::Cached
        {
            Arc::make_mut(read).snapshot =
                Snapshot::Vector { clock: Default::default(), frozen: Default::default() };
        }
    });
}

#[test]
fn fresh_reads_served_as_cached() {
    assert_caught(Mode::None, is_stale, |message| {
        if let Message::Read { read, .. } = message {
            Arc::make_mut(read).freshness = Freshness::Cached;
        }
    });
}

#[test]
fn invalidations_that_name_no_key() {
    assert_caught(Mode::Eager, is_torn, |message| {
        if let Message::Invalidate(invalidation) = message {
            invalidation.keys.clear();
        }
    });
}

#[test]
fn gaps_between_invalidations_that_go_unnoticed() {
    assert_caught(Mode::Eager, is_torn, |message| {
        if let Message::Invalidate(invalidation) = message {
            invalidation.from = 0;
        }
    });
}

#[test]
fn old_versions_that_pass_for_the_newest() {
    assert_caught(Mode::Batch, is_torn, |message| {
        if let Message::ReadReply(ReadReply { answer: Ok(Answer::Keys { frozen_at, found }), .. }) = message {
            found.iter_mut().for_each(|found| found.validity = Validity::Newest { valid_to: *frozen_at });
        }
    });
}

#[test]
fn a_staleness_bound_that_never_runs_out() {
    assert_caught(Mode::Lazy, is_stale, |message| {
        if let Message::Invalidate(invalidation) = message {
            invalidation.current_at = Time(1 << 50);
        }
    });
}

#[test]
fn leases_that_never_run_out() {
    assert_caught(Mode::Faults, is_stale, |message| {
        if let Message::Heartbeat(heartbeat) = message {
            heartbeat.lease.iter_mut().for_each(|(_, from)| *from = Time(1 << 50));
        }
    });
}

#[test]
fn a_barrier_that_forgets_commits() {
    let is_loss = |failure: &Failure| {
        matches!(failure, Failure::Diverged(_) | Failure::NeverApplied(_)) || is_stale(failure)
    };
    assert_caught(Mode::Faults, is_loss, |message| {
        if let Message::Report(report) = message {
            report.records = Arc::default();
        }
    });
}

#[test]
fn copies_that_keep_deleted_keys() {
    let is_seen = |failure: &Failure| matches!(failure, Failure::Diverged(_)) || is_stale(failure);
    assert_caught(Mode::Faults, is_seen, |message| {
        if let Message::Difference(difference) = message {
            difference.unmatched.clear();
        }
    });
}

#[test]
fn targeted_invalidations_that_leave_out_a_fetched_key() {
    assert_caught(Mode::Adaptive, is_torn, |message| {
        if let Message::Invalidate(invalidation) = message {
            invalidation.keys.pop();
        }
    });
}

#[test]
fn scalar_reads_that_leave_the_counter_behind() {
    assert_caught_in(Trial(Mode::None, Variant::Score), is_torn, |message| {
        if let Message::ReadReply(ReadReply { answer: Ok(Answer::Keys { found, .. }), .. }) = message {
            for found in found.iter_mut().filter(|found| matches!(found.validity, Validity::Newest { .. })) {
                found.validity = Validity::Newest { valid_to: u64::MAX };
            }
        }
    });
}

#[test]
fn floors_that_miss_a_member() {
    assert_caught_in(Trial(Mode::Lazy, Variant::Score), is_stale, |message| {
        if let Message::ReadReply(ReadReply { answer: Ok(Answer::Proposed(proposed)), .. }) = message {
            *proposed = 0;
        }
    });
}

#[test]
fn replicas_that_keep_their_own_order() {
    let is_seen = |failure: &Failure| matches!(failure, Failure::Diverged(_) | Failure::Violation(_));
    assert_caught_in(Trial(Mode::None, Variant::TomRc), is_seen, |message| {
        if let Message::Order { at, id } = message {
            *at -= (*at).min(id.sequence << 30);
        }
    });
}

#[test]
fn a_write_skew_check_that_checks_nothing() {
    for variant in [Variant::TomWs, Variant::TwoPhaseWs] {
        assert_caught_in(Trial(Mode::None, variant), is_cycle, |message| {
            if let Message::Prepare(prepare) = message {
                Arc::make_mut(prepare).guards.clear();
            }
        });
    }
}

/// The replica takes every revocation for confirmed, even before it has sent it.
#[test]
fn votes_that_do_not_wait_for_read_leases() {
    for variant in [Variant::Gmu, Variant::Score] {
        assert_caught_in(Trial(Mode::Faults, variant), is_stale, |message| {
            if let Message::Confirm(confirmation) = message {
                confirmation.heard = u64::MAX;
            }
        });
    }
}

/// A grant that a revocation has overtaken passes for one that was made after it.
#[test]
fn late_grants_that_are_taken_up() {
    for variant in [Variant::Gmu, Variant::Score] {
        assert_caught_in(Trial(Mode::Adaptive, variant), is_stale, |message| {
            if let Message::ReadReply(ReadReply { answer: Ok(Answer::Keys { found, .. }), .. }) = message {
                found.iter_mut().filter_map(|found| found.lease.as_mut()).for_each(|number| *number += 1);
            }
        });
    }
}

/// A cache member is not told that the epoch's leases have ended, but the barrier hears that it was. The member also
/// misses some views, which a sound protocol would bear.
#[test]
fn read_leases_that_outlive_their_epoch() {
    let fails = |variant, seed| {
        let (run, mut untold) = (Run::new(Trial(Mode::Faults, variant), seed), BTreeMap::new());
        let (mut sealed, mut welcomes) = (Epoch(0), 0);
        run.sim.rule(move |from, to, message| {
            match message {
                Message::View(view) => sealed = sealed.max(Epoch(view.epoch.0 - 1)),
                Message::Notice(notice) if to >= FIRST_SUBSCRIBER && notice.epoch <= sealed => {
                    untold.insert((from, to, notice.epoch), notice.to);
                    (notice.from, notice.to) = (0, 0);
                }
                Message::Confirm(it) => it.heard = *untold.get(&(to, from, it.epoch)).unwrap_or(&it.heard),
                Message::Welcome { .. } => welcomes += 1,
                _ => {}
            }
            if matches!(message, Message::Welcome { .. }) && welcomes % 8 > 0 {
                Fate::Lose
            } else {
                Fate::Deliver
            }
        });
        run.check().is_err_and(|failure| is_stale(&failure))
    };
    for variant in [Variant::Gmu, Variant::Score] {
        assert!((0..1000).any(|seed| fails(variant, seed)), "no seed showed the planted fault");
    }
}

/// A cluster that is held at version 1 has none of the defences against bad days.
#[test]
fn bad_days_without_their_defences() {
    let mut missed: Vec<fn(&Failure) -> bool> = vec![
        |failure| matches!(failure, Failure::Diverged(_)) || is_stale(failure),
        |failure| matches!(failure, Failure::GaveUpTooMuch(_)),
        |failure| matches!(failure, Failure::NoProgress(what) if what.contains("cut links")),
        |failure| matches!(failure, Failure::NoProgress(what) if what.contains("limping")),
    ];
    for seed in 0..3000 {
        let run = Run::adjusted(Trial(Mode::BadDays, Variant::Gmu), seed, |setup| {
            setup.release = ClusterVersion::FIRST
        });
        if let Err(failure) = run.check() {
            missed.retain(|shows| !shows(&failure));
        }
        if missed.is_empty() {
            return;
        }
    }
    panic!("no seed showed {} of the faults", missed.len());
}

fn assert_caught_in_driver(mode: Mode, expected: fn(&Failure) -> bool, planted: Planted) {
    let fails = |seed| {
        let run = Run::adjusted(Trial(mode, Variant::Gmu), seed, |setup| setup.planted = Some(planted));
        run.check().is_err_and(|failure| expected(&failure))
    };
    assert!((0..1000).any(fails), "no seed showed the planted fault");
}

#[test]
fn checkpoints_that_do_not_wait_for_the_log() {
    assert_caught_in_driver(
        Mode::Faults,
        |failure| matches!(failure, Failure::Damaged(..)),
        Planted::HastyCheckpoints,
    );
}

#[test]
fn answers_that_a_commit_has_overtaken() {
    assert_caught_in_driver(Mode::Adaptive, is_torn, Planted::LateAnswersPassForCurrent);
}

fn assert_caught_in_the_feed(expected: fn(&Failure) -> bool, plant: fn(&mut Excerpt)) {
    assert_caught_by_receiver(Trial(Mode::Watched, Variant::Gmu), expected, move |_, message| {
        if let Message::ReadReply(ReadReply { answer: Ok(Answer::Changes(excerpt)), .. }) = message {
            plant(excerpt);
        }
    });
}

#[test]
fn a_feed_that_does_not_wait_for_pending_commits() {
    assert_caught_in_the_feed(is_torn, |excerpt| {
        excerpt.closed = excerpt.closed.max(excerpt.latest);
        excerpt.through.stamp = excerpt.through.stamp.max(excerpt.latest);
    });
}

#[test]
fn a_journal_that_hides_what_it_has_lost() {
    let misses = |failure: &Failure| is_torn(failure) || matches!(failure, Failure::FeedDiffers(_));
    assert_caught_in_the_feed(misses, |excerpt| {
        if excerpt.covers.is_empty() {
            (excerpt.covers, excerpt.through.stamp) = (PartitionId::all().collect(), excerpt.closed);
        }
    });
}

#[test]
fn a_feed_that_orders_commits_by_their_arrival() {
    let is_out_of_order =
        |failure: &Failure| matches!(failure, Failure::Violation(_) | Failure::FeedDiffers(_));
    assert_caught_in_the_feed(is_out_of_order, |excerpt| {
        let last = excerpt.through.stamp;
        excerpt.commits.iter_mut().for_each(|noted| noted.place.stamp = last);
    });
}

/// The keys of the mode `everything` have a random tag before their names.
fn writes_key(prepare: &Prepare, name: &str) -> bool {
    prepare.writes.iter().any(|(key, _)| key.is_users() && key.as_bytes().ends_with(name.as_bytes()))
}

/// Plants a fault only in the prepares that write one key, so that the checker of histories finds nothing first.
fn assert_caught_in_commits_of(name: &'static str, expected: fn(&Failure) -> bool, plant: fn(&mut Prepare)) {
    assert_caught_by_receiver(Trial(Mode::Everything, Variant::Gmu), expected, move |_, message| {
        if let Message::Prepare(prepare) = message
            && writes_key(prepare, name)
        {
            plant(Arc::make_mut(prepare));
        }
    });
}

#[test]
fn rounds_whose_reads_are_not_validated() {
    let plant = |prepare: &mut Prepare| prepare.reads.clear();
    assert_caught_in_commits_of("counter", |failure| matches!(failure, Failure::IncrementLost(_)), plant);
    assert_caught_in_commits_of("list", |failure| matches!(failure, Failure::JobDoubled(_)), plant);
}

/// No answer to a bundle arrives, which a sound protocol would bear. Its sender then finds no receipt, and runs its
/// requests again.
#[test]
fn rounds_that_lose_their_receipts() {
    let failure = |name: &'static str, seed| {
        let run = Run::new(Trial(Mode::Everything, Variant::Gmu), seed);
        run.sim.rule(move |_, _, message| {
            if let Message::Prepare(prepare) = message
                && writes_key(prepare, name)
            {
                Arc::make_mut(prepare).writes.retain(|(key, _)| key.is_users() || key.is_of_collection());
            }
            let is_answer =
                matches!(message, Message::ReadReply(ReadReply { answer: Ok(Answer::Bundle(_)), .. }));
            if is_answer { Fate::Lose } else { Fate::Deliver }
        });
        run.check().err()
    };
    assert!((0..1000).any(|seed| matches!(failure("counter", seed), Some(Failure::IncrementDoubled))));
    assert!((0..1000).any(|seed| matches!(failure("sorted", seed), Some(Failure::JobsMovedUnasked))));
}

#[test]
fn rounds_that_leave_out_a_simple_write() {
    assert_caught_in_commits_of(
        "}a",
        |failure| matches!(failure, Failure::ConditionFailed(_)),
        |prepare| prepare.writes.retain(|(key, _)| !key.as_bytes().ends_with(b"}b")),
    );
}

#[test]
fn moves_that_take_a_job_and_do_not_store_it() {
    assert_caught_in_commits_of(
        "sorted",
        |failure| matches!(failure, Failure::JobLost(_)),
        |prepare| prepare.writes.retain(|(key, _)| !key.as_bytes().ends_with(b"sorted")),
    );
}

#[test]
fn emptied_pages_that_are_not_deleted() {
    assert_caught_in_commits_of(
        "list",
        |failure| matches!(failure, Failure::PageLeftBehind(_)),
        |prepare| prepare.writes.retain(|(key, value)| key.is_users() || value.is_some()),
    );
}

#[test]
fn invalidations_that_leave_out_pages() {
    let is_damaged = |failure: &Failure| matches!(failure, Failure::CollectionDamaged("a snapshot"));
    assert_caught(Mode::Everything, is_damaged, |message| {
        if let Message::Invalidate(invalidation) = message {
            invalidation.keys.retain(|key| !key.is_of_collection());
        }
    });
}

#[test]
fn a_feed_that_leaves_out_pages() {
    let is_damaged = |failure: &Failure| matches!(failure, Failure::CollectionDamaged("the watcher's copy"));
    assert_caught(Mode::Everything, is_damaged, |message| {
        if let Message::ReadReply(ReadReply { answer: Ok(Answer::Changes(excerpt)), .. }) = message {
            excerpt.commits.iter_mut().for_each(|noted| noted.edits.retain(|edit| edit.key.is_users()));
        }
    });
}
