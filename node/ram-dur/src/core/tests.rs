//! Pins RAM-DUR's bytes: its calls, their answers, and what a core stores.
//!
//! `version-1.txt` has them as the first release encoded them, and `version-2.txt` has what that version added. Neither
//! ever changes. Some of the types are openraft's, so this also guards against a new release of that library.

use std::sync::Arc;
use std::time::Duration;

use gmu_engine::dur::{Certifier, Delivery, Draft, Fetched, Update, Verdict};
use gmu_engine::message::{Age, Inquiry, Place, Reservation};
use gmu_engine::node::{ClusterId, Epoch, PartitionId};
use gmu_engine::{Deadline, Error, Filter, Key, Kind, Range, Stored, Value, VersionId};
use gmu_intent::{ClusterVersion, MemberSummary, Protocol, Rules, Summary};
use openraft::EntryPayload;
use openraft::alias::LeaderIdOf;
use openraft::raft::{
    AppendEntriesResponse, SnapshotResponse, TransferLeaderError, TransferLeaderRequest, VoteRequest,
    VoteResponse,
};
use serde::Serialize;

use super::RaftCall;
use super::data::State;
use super::disk::encode;
use super::types::{Command, Entry, LogId, Membership, StoredEntry, StoredVote, Types, Vote};
use crate::calls::{Call, Identity, Lead, News, Roster, Ruling};
use crate::service;

type Samples = Vec<(&'static str, Vec<u8>)>;

fn call(call: Call) -> Vec<u8> {
    ClusterVersion::FIRST.speak(|| postcard::to_stdvec(&call)).unwrap()
}

fn answer(answer: impl Serialize) -> Vec<u8> {
    service::encode(ClusterVersion::FIRST, Ok(answer)).into()
}

fn key() -> Key {
    Key::new(b"key").unwrap()
}

fn stored() -> Stored {
    let value = Value { bytes: "1:f,1:v,".into(), kind: Kind::Hash, deadline: Some(Deadline::at(1 << 41)) };
    Stored { value, version: VersionId(10) }
}

fn update() -> Arc<Update> {
    let writes = vec![(key(), Some(stored().value)), (Key::of_script(&[b'a'; 40]), None)];
    Arc::new(Update { version: VersionId(11), age: Age(12), snapshot: 13, reads: vec![14, u64::MAX], writes })
}

fn summary() -> Option<Summary> {
    let member =
        MemberSummary { name: "demo-0".into(), serving: true, partitions: 15, target_partitions: 16 };
    Some(Summary {
        epoch: 17,
        revision: 18,
        rules: Rules::of(Protocol::RamDur),
        members: vec![member],
        partitions: 256,
        under_replicated: 19,
        unavailable: 20,
        lost: 21,
        moving: 22,
        cluster_version: ClusterVersion::NEWEST,
    })
}

fn log_id(index: u64) -> LogId {
    LogId::new(LeaderIdOf::<Types> { term: 23, node_id: 24 }, index)
}

fn vote() -> Vote {
    Vote::new_committed(25, 26)
}

fn members() -> Membership {
    Membership::new_with_defaults(vec![[256, 513].into(), [513].into()], [256, 513, 770])
}

fn entries() -> Vec<StoredEntry> {
    let payloads = [
        EntryPayload::Blank,
        EntryPayload::Normal(Command::Found(ClusterId(27))),
        EntryPayload::Normal(Command::Certify(vec![update()])),
        EntryPayload::Membership(members()),
    ];
    payloads.into_iter().map(|payload| Entry { log_id: log_id(28), payload }.into()).collect()
}

fn calls() -> Samples {
    let lead = |request| call(Call::Lead { request, may_pass_on: true });
    let raft = |request| call(Call::Raft(29, request));
    let (previous, committed) = (Some(log_id(30)), Some(log_id(31)));
    let reservation = Reservation { age: Age(32), span: Duration::from_millis(33) };
    let range = Box::new(Range::with_prefix(b"prefix"));
    vec![
        ("fetch", call(Call::Fetch { keys: vec![key()], at: 34 })),
        ("page", call(Call::Page { range, with_bytes: true, at: 35 })),
        ("follow", call(Call::Follow(Some(36)))),
        ("current", lead(Lead::Current)),
        ("commit", lead(Lead::Commit(update()))),
        ("reserve", lead(Lead::Reserve(reservation, vec![key()]))),
        ("release", lead(Lead::Release(Age(37)))),
        ("attend", lead(Lead::Attend { address: "127.0.0.1:7403".parse().unwrap(), began_unix_micros: 38 })),
        ("identify", call(Call::Identify(summary()))),
        ("append", raft(RaftCall::Append { vote: vote(), previous, committed, entries: entries() })),
        ("vote", raft(RaftCall::Vote(VoteRequest::new(vote(), previous)))),
        ("pre-vote", raft(RaftCall::PreVote(VoteRequest::new(vote(), previous)))),
        ("take-over", raft(RaftCall::TakeOver(TransferLeaderRequest::new(vote(), 39, previous)))),
        (
            "piece",
            raft(RaftCall::Piece { copy: 40, is_first: true, entries: vec![("k".into(), "v".into())] }),
        ),
        ("install", raft(RaftCall::Install { copy: 41, vote: vote() })),
    ]
}

fn identity(flag: u8) -> Identity {
    Identity {
        cluster_name: "demo".into(),
        id: 47,
        revision: 48,
        is_blank: flag == 0,
        is_ready: flag == 1,
        is_full: flag == 2,
        log_end: Some((51, 52)),
    }
}

fn answers() -> Samples {
    let mut draft = Draft::new(true);
    draft.take(key(), stored());
    let delivery = Delivery { count: 42, version: VersionId(43), writes: update().writes.clone() };
    let verdicts = [Verdict::Committed(44), Verdict::Beaten(45), Verdict::Repeated, Verdict::TooOld];
    let roster = Roster {
        cluster: ClusterId(46),
        own: "127.0.0.2:7403".parse().unwrap(),
        owners: vec!["[::1]:7407".parse().unwrap()],
        intent: "{}".into(),
        summary: summary(),
    };
    let appended: [AppendEntriesResponse<Types>; _] = [
        AppendEntriesResponse::Success,
        AppendEntriesResponse::PartialSuccess(Some(log_id(49))),
        AppendEntriesResponse::Conflict,
        AppendEntriesResponse::HigherVote(vote()),
    ];
    let taken_over: [Result<(), TransferLeaderError<Types>>; _] = [
        Ok(()),
        Err(TransferLeaderError::VoteChanged { expected: vote(), actual: Vote::new(50, 51) }),
        Err(TransferLeaderError::LogNotFlushed { expected: Some(log_id(52)), actual: None }),
    ];
    vec![
        ("refused", service::encode::<()>(ClusterVersion::FIRST, Err(Error::NotServing)).into()),
        ("fetched", answer(vec![Fetched { stored: Some(stored()), valid_to: 53 }])),
        ("rows", answer(draft.finish())),
        ("news", answer([News::Deliveries(vec![Arc::new(delivery)]), News::Gap(54)])),
        ("count", answer(Ruling::Count(55))),
        ("verdicts", answer(verdicts.map(Ruling::Verdict))),
        ("roster", answer(Ruling::Roster(Box::new(roster)))),
        ("identities", answer([0, 1, 2].map(identity))),
        ("appended", answer(appended)),
        ("voted", answer(VoteResponse::<Types>::new(vote(), Some(log_id(56)), true))),
        ("taken-over", answer(taken_over)),
        ("installed", answer(SnapshotResponse::<Types>::new(vote()))),
    ]
}

fn on_disk() -> Samples {
    let state = State {
        applied: Some(log_id(57).into()),
        members: (Some(log_id(58).into()), (&members()).into()),
        cluster: Some(ClusterId(59)),
        count: 60,
        window_start: 61,
        keys: 62,
    };
    vec![
        ("stored-entries", encode(&entries())),
        ("stored-vote", encode(&StoredVote::from(&vote()))),
        ("stored-state", encode(&state)),
        ("stored-write-set", encode(Certifier::new(0, Vec::new()).commit(&update()))),
    ]
}

fn added_in_version_2() -> Samples {
    let call = |call: Call| ClusterVersion::SECOND.speak(|| postcard::to_stdvec(&call)).unwrap();
    let inquiry = Inquiry {
        epoch: Epoch(63),
        passed: 64,
        after: Place { stamp: 65, weight: u64::MAX, id: None },
        reach: 66,
        partitions: [PartitionId(67)].into_iter().collect(),
        filter: Filter::prefixes(["prefix".into()]),
    };
    vec![
        ("changes", call(Call::Changes { inquiry: inquiry.into(), current: 68 })),
        ("bundle", call(Call::Lead { request: Lead::Bundle("bundle".into()), may_pass_on: true })),
        ("identify", call(Call::Identify(summary()))),
        ("served", service::encode(ClusterVersion::SECOND, Ok(Ruling::Served("served".into()))).into()),
        ("identity", service::encode(ClusterVersion::SECOND, Ok(identity(0))).into()),
    ]
}

fn text(samples: Samples) -> String {
    let line = |(name, bytes): (_, Vec<u8>)| {
        format!("{name} {}\n", String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))))
    };
    samples.into_iter().map(line).collect()
}

#[test]
fn version_1_has_the_bytes_of_the_first_release() {
    assert_eq!(text([calls(), answers(), on_disk()].concat()), include_str!("version-1.txt"));
}

#[test]
fn version_2_has_the_bytes_of_the_second_release() {
    assert_eq!(text(added_in_version_2()), include_str!("version-2.txt"));
}
