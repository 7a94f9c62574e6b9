use super::*;

/// `x=0` reads x from transaction 0, `x=-` finds it absent, `+x` puts it and `-x` deletes it. All the
/// transactions overlap in time, each in a session of its own, and their writes rank in this order.
fn history(transactions: &[&str]) -> Vec<Observed> {
    let observe = |(index, text): (usize, &&str)| {
        let mut observed = Observed { session: index, ended: 100, acknowledged: true, ..Observed::default() };
        for step in text.split(' ') {
            match step.split_once('=') {
                Some((key, writer)) => observed.reads.push((key.to_owned(), writer.parse().ok())),
                None => {
                    let (key, deleted) = (step[1..].to_owned(), step.starts_with('-'));
                    observed.writes.push(Written { key, rank: index as u64, deleted });
                }
            }
        }
        observed
    };
    transactions.iter().enumerate().map(observe).collect()
}

#[test]
fn readers_may_see_independent_updates_in_different_orders() {
    assert_eq!(check(&history(&["+x", "+y", "x=0 y=-", "x=- y=1"])), Ok(()));
}

#[test]
fn lost_updates_and_write_skew_are_cycles() {
    for anomaly in [["x=- +x", "x=- +x"], ["x=- +y", "y=- +x"]] {
        assert!(
            matches!(check(&history(&anomaly)), Err(Violation::NotSerializable(cycle)) if cycle.len() == 2)
        );
    }
}

#[test]
fn half_a_commit_or_a_commit_without_its_past_is_torn() {
    assert_eq!(check(&history(&["+x +y", "x=0 y=-"])), Err(Violation::TornSnapshot(1)));
    assert_eq!(check(&history(&["x=- +y", "+x", "y=- x=1"])), Err(Violation::TornSnapshot(2)));
    assert_eq!(check(&history(&["+x +y", "-x +y", "y=1 x=0"])), Err(Violation::TornSnapshot(2)));
    assert_eq!(check(&history(&["+x +y", "-x +y", "y=1 x=-"])), Ok(()));
}

#[test]
fn a_value_needs_a_committed_writer() {
    let expected = Violation::UncommittedRead { reader: 1, key: "x".to_owned(), writer: 0 };
    assert_eq!(check(&history(&["y=-", "x=0"])), Err(expected));
}

#[test]
fn a_session_keeps_its_writes_and_reads() {
    for (transactions, first) in [(&["+x", "x=-"][..], 0), (&["+x", "x=0", "x=-"][..], 1)] {
        let mut history = history(transactions);
        assert_eq!(check(&history), Ok(()));
        history[first + 1].session = first;
        assert_eq!(check(&history), Err(Violation::SessionWentBack(first + 1)));
    }
}

#[test]
fn an_acknowledged_write_must_be_seen_within_the_bound() {
    let mut history = history(&["+x", "x=-"]);
    (history[1].began, history[1].ended, history[1].staleness) = (150, 160, 50);
    assert_eq!(check(&history), Ok(()));
    history[1].staleness = 49;
    assert_eq!(check(&history), Err(Violation::Stale { reader: 1, key: "x".to_owned() }));
    history[0].acknowledged = false;
    assert_eq!(check(&history), Ok(()));
}

#[test]
fn each_level_allows_its_own_anomalies_and_no_more() {
    use Isolation::*;
    let anomalies: [(&[&str], _); 5] = [
        (&["+x", "x=- x=0"], ReadCommitted),
        (&["x=- +x", "x=- +x"], RepeatableRead),
        (&["x=- +y", "y=- +x"], WriteSkewCheck),
        (&["+x +y", "x=0 y=-"], WriteSkewCheck),
        (&["+x", "+y", "x=0 y=-", "x=- y=1"], UpdateSerializable),
    ];
    for (anomaly, allowed_up_to) in anomalies {
        for isolation in [ReadCommitted, RepeatableRead, WriteSkewCheck, UpdateSerializable, Serializable] {
            let mut history = history(anomaly);
            history.iter_mut().for_each(|observed| observed.isolation = isolation);
            assert_eq!(check(&history).is_ok(), isolation <= allowed_up_to, "{anomaly:?} at {isolation:?}");
        }
    }
}
