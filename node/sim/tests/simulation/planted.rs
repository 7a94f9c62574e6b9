//! Breaks one rule of the protocol at a time, by changing messages on their way, and expects the checks to
//! notice. A checker that passed these would prove nothing by passing the real thing.

use std::sync::Arc;

use gmu_engine::message::{Answer, Currency, Message, ReadReply};
use gmu_engine::node::Time;
use gmu_engine::{Freshness, VectorClock};
use gmu_sim::checker::Violation;
use gmu_sim::{Failure, Fate, Mode, Run};

fn assert_caught(mode: Mode, expected: fn(&Failure) -> bool, plant: fn(&mut Message)) {
    let fails = |seed: u64| {
        let run = Run::new(mode, seed);
        run.sim.rule(move |_, _, message| {
            plant(message);
            Fate::Deliver
        });
        run.check().is_err_and(|failure| expected(&failure))
    };
    assert!((0..1000).any(fails), "no seed showed the planted fault");
}

fn is_torn(failure: &Failure) -> bool {
    matches!(failure, Failure::Violation(Violation::TornSnapshot(_)))
}

fn is_stale(failure: &Failure) -> bool {
    matches!(failure, Failure::Violation(Violation::Stale { .. }))
}

#[test]
fn reads_that_are_not_validated() {
    let is_cycle = |failure: &Failure| matches!(failure, Failure::Violation(Violation::NotSerializable(_)));
    assert_caught(Mode::None, is_cycle, |message| {
        if let Message::Prepare(prepare) = message {
            Arc::make_mut(prepare).reads.clear();
        }
    });
}

#[test]
fn aborts_that_commit() {
    let is_applied = |failure: &Failure| matches!(failure, Failure::AppliedAfterAbort(_));
    assert_caught(Mode::None, is_applied, |message| {
        if let Message::Decide { clock, .. } = message {
            clock.get_or_insert_default();
        }
    });
}

#[test]
fn commits_that_lose_their_clock() {
    assert_caught(Mode::None, is_torn, |message| {
        if let Message::Decide { clock: Some(clock), .. } = message {
            *clock = VectorClock::default();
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
            Arc::make_mut(read).snapshot = gmu_engine::Snapshot::default();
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
fn sets_that_name_no_key() {
    assert_caught(Mode::Eager, is_torn, |message| {
        if let Message::Invalidate(set) = message {
            set.keys.clear();
        }
    });
}

#[test]
fn gaps_between_sets_that_go_unnoticed() {
    assert_caught(Mode::Eager, is_torn, |message| {
        if let Message::Invalidate(set) = message {
            set.from = 0;
        }
    });
}

#[test]
fn old_versions_that_pass_for_the_newest() {
    assert_caught(Mode::Batch, is_torn, |message| {
        if let Message::ReadReply(ReadReply { answer: Ok(Answer::Keys { frozen_at, found }), .. }) = message {
            found.iter_mut().for_each(|found| found.currency = Currency::Newest { valid_to: *frozen_at });
        }
    });
}

#[test]
fn a_staleness_bound_that_never_runs_out() {
    assert_caught(Mode::Lazy, is_stale, |message| {
        if let Message::Invalidate(set) = message {
            set.current_at = Time(1 << 50);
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
fn targeted_sets_that_leave_out_a_fetched_key() {
    assert_caught(Mode::Adaptive, is_torn, |message| {
        if let Message::Invalidate(set) = message {
            set.keys.pop();
        }
    });
}
