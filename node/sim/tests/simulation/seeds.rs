//! A slice of the random runs. `cargo run --release -p gmu-sim` runs more.

use gmu_engine::message::Message;
use gmu_sim::{Fate, Mode, Run, Totals, Trial, Variant};

fn check(mode: Mode, seeds: u64) -> Totals {
    check_trial(Trial(mode, Variant::Gmu), seeds)
}

fn check_trial(trial: Trial, seeds: u64) -> Totals {
    let mut totals = Totals::default();
    (0..seeds).for_each(|seed| totals += trial.check(seed, false).unwrap());
    assert!(totals.updates > seeds && totals.read_only > seeds, "{totals}");
    assert!(totals.aborted > 0 || matches!(trial.1, Variant::TomRc | Variant::TomRr), "{totals}");
    totals
}

#[test]
fn each_strategy_survives_a_bad_network() {
    assert_eq!(check(Mode::None, 100).cache_hits, 0);
    for mode in [Mode::Eager, Mode::Batch, Mode::Lazy, Mode::Adaptive] {
        assert!(check(mode, 200).cache_hits > 2000);
    }
}

#[test]
fn the_cluster_survives_faults() {
    let totals = check(Mode::Faults, 1000);
    assert!(totals.views > 3000 && totals.unknown > 100 && totals.fresh_hits > 10_000, "{totals}");
}

#[test]
fn the_cluster_survives_bad_days() {
    assert!(check(Mode::BadDays, 400).views > 2000);
    assert!(check_trial(Trial(Mode::BadDays, Variant::Changing), 200).views > 1000);
}

#[test]
fn every_other_protocol_and_level_survives_both() {
    use Variant::*;
    for variant in [Score, TomRc, TomRr, TomWs, TwoPhaseRc, TwoPhaseRr, TwoPhaseWs] {
        assert!(check_trial(Trial(Mode::Adaptive, variant), 50).cache_hits > 300, "{variant:?}");
        assert!(check_trial(Trial(Mode::Faults, variant), 100).views > 300, "{variant:?}");
    }
}

/// In the first a learner applies a write early. In the second a request yields to a reservation on its own node.
#[test]
fn rare_turns_of_the_total_order_pass() {
    for seed in [4001, 7659] {
        Trial(Mode::Faults, Variant::TomRc).check(seed, false).unwrap();
    }
}

#[test]
fn the_protocol_can_change_among_faults() {
    assert!(check_trial(Trial(Mode::Faults, Variant::Changing), 200).views > 600);
}

#[test]
fn a_seed_always_does_the_same() {
    for mode in [Mode::Lazy, Mode::Faults, Mode::BadDays] {
        assert_eq!(check(mode, 30), check(mode, 30));
    }
    assert_eq!(check(Mode::Everything, 10), check(Mode::Everything, 10));
}

#[test]
fn read_leases_serve_every_protocol_that_has_them() {
    for variant in [Variant::Gmu, Variant::Score, Variant::TwoPhaseWs] {
        assert!(check_trial(Trial(Mode::Adaptive, variant), 50).fresh_hits > 300, "{variant:?}");
    }
}

#[test]
fn a_replay_of_the_feed_equals_the_store_and_every_cut_is_a_snapshot() {
    for (variant, seeds) in [(Variant::Gmu, 200), (Variant::Changing, 100)] {
        let totals = check_trial(Trial(Mode::Watched, variant), seeds);
        assert!(totals.cuts > 20 * seeds && totals.cursors_too_old > 0, "{totals}");
    }
}

#[test]
fn rounds_collections_leases_the_log_and_the_feed_survive_faults_together() {
    for (variant, seeds) in [(Variant::Gmu, 30), (Variant::Changing, 10)] {
        let totals = check_trial(Trial(Mode::Everything, variant), seeds);
        let Totals { fresh_hits, replays, checkpoints, cuts, commands_in_rounds, bundles, .. } = totals;
        let Totals { jobs_stored, job_snapshots, job_cuts, pages_made, pages_swept, .. } = totals;
        assert!(
            ![fresh_hits, replays, checkpoints, cuts, commands_in_rounds, bundles].contains(&0),
            "{totals}"
        );
        assert!(![jobs_stored, job_snapshots, job_cuts, pages_made, pages_swept].contains(&0), "{totals}");
        assert!((1..totals.increments).contains(&totals.increment_commits), "{totals}");
        assert!((1..totals.writes).contains(&totals.write_commits), "{totals}");
    }
}

/// In this seed the last client reserves a key, and the message that ends the reservation is lost. Under TwoPhase
/// and TOM, the update that probes the quiet cluster is then refused at once, as often as it tries, until the
/// reservation runs out.
#[test]
fn a_reservation_that_outlives_the_load_does_not_pass_for_starvation() {
    let run = Run::new(Trial(Mode::Lazy, Variant::TwoPhaseWs), 129);
    run.sim
        .rule(|_, _, message| if let Message::Release { .. } = message { Fate::Lose } else { Fate::Deliver });
    run.check().unwrap();
}
