//! Pins the bytes of the wire versions that released nodes, cache members and clients speak.
//!
//! `version-1.txt` has one sample of every message and of every variant inside one, as the first release encoded
//! it. That file never changes, so the fields that later versions added must leave no trace in it.
//! `version-2.txt` has the same samples with the fields of version 2, and then the messages that it added.
//! Fields of one type have different values, so that swapping two of them shows.

use std::sync::Arc;
use std::time::Duration;

use gmu_intent::{CacheSettings, ClusterVersion, Eviction, Isolation, Multicast, Protocol, Rules, Strategy};

use crate::message::*;
use crate::node::*;
use crate::receipt::Receipt;
use crate::version::{CommitClock, Version, Write};
use crate::*;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn nodes(ordinals: &[u8]) -> NodeSet {
    ordinals.iter().copied().map(NodeId).collect()
}

fn partitions() -> PartitionSet {
    [3, 70, 255].map(PartitionId).into_iter().collect()
}

fn key(name: &str) -> Key {
    Key::new(name.as_bytes()).unwrap()
}

fn clock(last: u64) -> VectorClock {
    let mut clock = VectorClock::scalar(11);
    clock.raise(NodeId(2), last);
    clock
}

fn commit_id() -> CommitId {
    CommitId { epoch: Epoch(12), coordinator: NodeId(2), sequence: 130 }
}

fn stored() -> Stored {
    let value = Value { bytes: "1:f,1:v,".into(), kind: Kind::Hash, deadline: Some(Deadline::at(1 << 41)) };
    Stored { value, version: VersionId(14) }
}

fn writes() -> Vec<Write> {
    vec![(key("{tag}put"), Some("text".into())), (Key::of_script(&[b'a'; 40]), None)]
}

fn vector() -> Snapshot {
    Snapshot::Vector { clock: clock(15), frozen: nodes(&[0, 127]) }
}

fn session() -> Session {
    Session { cluster: ClusterId(16), epoch: Epoch(17), clock: clock(18) }
}

fn progress() -> Option<Progress> {
    Some(Progress { proposed: 19, current_at: Time(-20), elapsed: Duration::new(21, 22) })
}

fn invalidation() -> Invalidation {
    Invalidation { series: Series(23), from: 24, to: 25, keys: vec![key("named")], current_at: Time(26) }
}

fn cache(strategy: Strategy) -> Box<CacheSettings> {
    let (batch_interval, max_staleness) = (Duration::from_millis(27), Duration::from_secs(28));
    Box::new(CacheSettings { strategy, batch_interval, max_staleness, max_bytes: 29, leases: true })
}

fn view() -> Arc<View> {
    let node = |name: &str, zone: Option<&str>| GoalNode {
        name: name.to_owned(),
        draining: zone.is_none(),
        zone: zone.map(str::to_owned),
    };
    let goal = Goal {
        revision: 30,
        replication_factor: 2,
        rules: Rules::of(Protocol::Tom),
        min_copies: Some(2),
        failover_after: Some(Duration::from_millis(800)),
        eviction: Eviction::Volatile,
        nodes: vec![node("demo-0", Some("east")), node("demo-1", None)],
    };
    let copy = LastCopy { node: NodeId(1), disk: DiskId(31), disk_epoch: Epoch(32), complete: false };
    let mut partitions = vec![Replicas::default(); 256];
    partitions[0] = Replicas {
        in_sync: nodes(&[0]),
        target: nodes(&[0, 1]),
        offline: Some(Offline { since: Epoch(33), last_copies: vec![copy] }),
        emptied_at: Some(Epoch(34)),
        stale: vec![StaleCopy { node: NodeId(1), disk: DiskId(90), epoch: Epoch(91), recency: Some(92) }],
    };
    Arc::new(View {
        cluster: ClusterId(35),
        epoch: Epoch(36),
        goal,
        placed_for: (37, nodes(&[1])),
        members: [(NodeId(0), Member { run: RunId(38), disk: DiskId(39), disk_epoch: Epoch(40) })].into(),
        partitions,
        version: ClusterVersion::SECOND,
        flushed_at: [(crate::Database::FIRST, Epoch(35))].into(),
    })
}

fn heartbeat(flag: usize) -> Message {
    let standing = Standing {
        disk: DiskId(41),
        disk_epoch: Epoch(42),
        complete: flag == 0,
        joinable: flag == 1,
        leaving: flag == 2,
        hears: nodes(&[1, 2]),
        copied: partitions(),
        concerns: Concerns {
            is_rolled_back: flag == 0,
            had: [PartitionId(102)].into_iter().collect(),
            recency: 93,
            differing: [PartitionId(103)].into_iter().collect(),
            doubts: nodes(&[104]),
        },
    };
    Message::Heartbeat(Box::new(Heartbeat {
        sent_at: Time(43),
        lease: Some((RunId(44), Time(45))),
        standing,
        finished: Finished { below: 48, except: vec![46, 47] },
        has_hits: true,
        progress: progress(),
        remembered: Some((DiskId(94), Position { epoch: Epoch(105), batches: 106 })),
        followed_for: Some(Duration::from_secs(99)),
        holdings: Some(Arc::new(Holdings { limit_bytes: 100, partitions: vec![(PartitionId(3), 101)] })),
    }))
}

fn read(snapshot: Snapshot, freshness: Freshness, query: Query) -> Message {
    let (known, trace) = (vec![None, Some(VersionId(49))], Some("00-trace".into()));
    let wishes = [WantsLease::No, WantsLease::Yes, WantsLease::IfStill(VersionId(107))].into();
    Message::Read { id: 50, read: Arc::new(ReadRequest { snapshot, freshness, query, known, trace, wishes }) }
}

fn reply(answer: Result<Answer, Error>) -> Message {
    Message::ReadReply(ReadReply { id: 51, answer, series: Series(52) })
}

fn found() -> Vec<Found> {
    let commit_clock = Some(Arc::new(CommitClock { epoch: Epoch(53), clock: clock(54) }));
    let version = Version { id: VersionId(55), value: Some(stored().value), commit_clock };
    vec![
        Found { version, validity: Validity::Newest { valid_to: 56 }, lease: Some(94) },
        Found::new(Version::default(), Validity::Overwritten { by: clock(57) }),
    ]
}

fn errors() -> [Error; 19] {
    use Error::*;
    [
        EmptyKey,
        KeyTooLarge(5000),
        ValueTooLarge(9 << 20),
        TransactionTooLarge,
        ReadOnly,
        Ended,
        BadSession,
        BadId,
        IdRetired,
        Conflict,
        ViewChanged,
        TooOld,
        NotServing,
        PartitionUnavailable(200),
        Timeout,
        Overloaded,
        MemoryFull,
        DiskFull,
        Unknown,
    ]
}

fn messages() -> Vec<(&'static str, Message)> {
    let (age, reads, guards) = (Age(58), vec![key("read")], vec![(key("guarded"), 59)]);
    let prepare = Prepare {
        sequence: 60,
        age,
        snapshot: vector(),
        partitions: partitions(),
        reads: reads.clone(),
        guards: guards.clone(),
        writes: writes(),
        trace: None,
    };
    let commit = CommitRequest {
        age,
        snapshot: vector(),
        seen: clock(61),
        reads,
        guards,
        writes: writes(),
        trace: None,
        only_expires: true,
    };
    let records = Arc::new(vec![Reported { id: commit_id(), partitions: partitions(), committed: true }]);
    let reservation = Some(Reservation { age, span: Duration::from_millis(62) });
    let page = |range| Query::Page { range: Box::new(range), with_bytes: true };
    let scalar = || Snapshot::Scalar { earliest: 63, latest: 64 };
    let (rows, after, through) = (vec![(key("row"), stored())], Some(key("after")), Some(key("through")));
    let compare = Compare {
        id: 65,
        partition: PartitionId(66),
        after,
        through: through.clone(),
        digests: vec![*b"a digest"],
    };
    let vote = |vote| Message::Vote { sequence: 67, vote };

    let mut all = vec![
        ("view", Message::View(view())),
        (
            "report",
            Message::Report(Report {
                records,
                settled: true,
                asks: false,
                digests: vec![(PartitionId(95), 96)],
            }),
        ),
        ("read-keys", read(vector(), Freshness::Fresh, Query::Keys { keys: vec![key("k")], reservation })),
        ("read-page", read(scalar(), Freshness::Cached, page(Range::with_prefix(b"{p}").after(key("a"))))),
        ("read-scripts", read(scalar(), Freshness::Cached, page(Range::of_scripts()))),
        ("read-proposed", read(scalar(), Freshness::Fresh, Query::Proposed)),
        ("reply-keys", reply(Ok(Answer::Keys { frozen_at: 68, found: found() }))),
        ("reply-page", reply(Ok(Answer::Page { rows: rows.clone(), seen: clock(69), resume_after: None }))),
        ("reply-proposed", reply(Ok(Answer::Proposed(70)))),
        ("release", Message::Release { age, keys: vec![key("reserved")] }),
        ("invalidate", Message::Invalidate(invalidation())),
        ("prepare", Message::Prepare(Arc::new(prepare))),
        ("propose", Message::Propose { id: commit_id(), participants: nodes(&[1, 3]), at: 71 }),
        ("order", Message::Order { id: commit_id(), at: 72 }),
        ("vote-yes", vote(Ok(clock(73)))),
        ("vote-beaten", vote(Err(Refusal::Beaten(clock(74))))),
        ("vote-repeated", vote(Err(Refusal::Repeated))),
        ("vote-failed", vote(Err(Refusal::Failed(Error::MemoryFull)))),
        ("wound", Message::Wound { sequence: 75 }),
        ("wait", Message::Wait { sequence: 76, older: commit_id(), is_waiter: true }),
        ("decide", Message::Decide { sequence: 77, clock: Some(clock(78)) }),
        ("applied", Message::Applied { sequence: 79 }),
        ("compare", Message::Compare(compare)),
        ("difference", Message::Difference(Difference { id: 80, through, rows, unmatched: vec![81] })),
        ("ping", Message::Ping { sent_at: Time(82), has_hits: true }),
        ("welcome", Message::Welcome { view: view(), cache: cache(Strategy::Adaptive) }),
        ("forward", Message::Forward { id: 83, commit: Box::new(commit) }),
        ("outcome", Message::Outcome { id: 84, outcome: Ok((VersionId(85), session())) }),
    ];
    all.extend((0..3).map(|flag| ("heartbeat", heartbeat(flag))));
    all.extend(errors().map(|error| (error.code(), reply(Err(error)))));
    let strategies = [Strategy::None, Strategy::Eager, Strategy::Batch, Strategy::Lazy, Strategy::Adaptive];
    let pong = |strategy| Message::Pong { cache: cache(strategy), coordinates: true, progress: progress() };
    all.extend(strategies.map(|strategy| ("pong", pong(strategy))));
    all
}

/// One for each type of value and each space of keys that version 2 added.
fn edits() -> Vec<Edit> {
    let fifth = Database::try_from(5).unwrap();
    let edit = |key, kind: Option<Kind>, cause| Edit {
        key,
        value: kind.map(|kind| Value { kind, ..stored().value }),
        version: VersionId(108),
        cause,
    };
    vec![
        edit(Key::in_database(fifth, b"numbered").unwrap(), Some(Kind::PagedHash), Cause::Write),
        edit(Key::empty_in(fifth), Some(Kind::List), Cause::Deadline),
        edit(Key::of_page(109, b"page"), Some(Kind::Set), Cause::Write),
        edit(Key::of_owner(110, b"owner"), Some(Kind::SortedSet), Cause::Write),
        edit(Key::of_setting("setting"), Some(Kind::Stream), Cause::Write),
        edit(TransactionId::new(b"receipt", 1, None).unwrap().in_database(fifth).key, None, Cause::Expiry),
    ]
}

fn messages_since_2() -> Vec<(&'static str, Message)> {
    let ask = |query| read(vector(), Freshness::Fresh, query);
    let page = |range| ask(Query::Page { range: Box::new(range), with_bytes: false });
    let after = Place { stamp: 111, weight: 112, id: Some(commit_id()) };
    let changes = |filter| {
        let inquiry =
            Inquiry { epoch: Epoch(113), passed: 114, after, reach: 115, partitions: partitions(), filter };
        ask(Query::Changes(Box::new(inquiry)))
    };
    let noted = Noted { version: VersionId(116), place: after, age: Duration::new(117, 118), edits: edits() };
    let excerpt = Excerpt {
        covers: partitions(),
        closed: 119,
        latest: 120,
        commits: vec![noted],
        through: Place::end_of(121),
        flushed: Some((Databases(122), Duration::from_millis(123))),
    };
    let audit = Audit {
        id: 124,
        partition: PartitionId(125),
        after: Some(key("after")),
        through: Some(key("through")),
    };
    let notice = Notice {
        epoch: Epoch(126),
        leaseholder: RunId(127),
        from: 128,
        to: 129,
        keys: vec![key("revoked")],
        term: Some(Term { until: Time(131), ceiling: 132 }),
    };
    let confirmation = Confirmation {
        epoch: Epoch(133),
        heard: 134,
        sent_at: Time(135),
        used_at: Some(136),
        wants_none: true,
        is_last: false,
    };
    let census = [Count { keys: 137, expiring: 138 }; Database::COUNT];
    vec![
        ("read-database", page(Range::with_prefix(b"p").in_database(Database::try_from(15).unwrap()))),
        ("read-pages", page(Range::of_pages(139, b"id"))),
        ("read-owners", page(Range::of_owners())),
        ("read-settings", page(Range::of_space(crate::key::Space::Setting))),
        ("read-bundle", ask(Query::Bundle("requests".into()))),
        ("read-changes-of-prefixes", changes(Filter::Prefixes(vec!["prefix".into()]))),
        ("read-changes-of-names", changes(Filter::Names)),
        ("read-changes-of-everything", changes(Filter::Everything)),
        ("read-census", ask(Query::Census(partitions()))),
        ("read-flush", ask(Query::Flush(Databases(140)))),
        ("reply-bundle", reply(Ok(Answer::Bundle("results".into())))),
        ("reply-changes", reply(Ok(Answer::Changes(Box::new(excerpt))))),
        ("reply-census", reply(Ok(Answer::Census(Box::new(census))))),
        ("reply-noted", reply(Ok(Answer::Noted))),
        ("too_few_copies", reply(Err(Error::TooFewCopies(141)))),
        ("evicting", reply(Err(Error::Evicting))),
        ("audit", Message::Audit(audit)),
        ("audited", Message::Audited { id: 142, sum: Some(143) }),
        ("notice", Message::Notice(notice)),
        ("confirm", Message::Confirm(confirmation)),
        ("used", Message::Used(vec![144, u32::MAX])),
    ]
}

fn plain(message: Message) -> Envelope {
    Envelope {
        cluster: Some(ClusterId(u64::MAX)),
        epoch: Epoch(86),
        run: RunId(87),
        message,
        invalidation: None,
        position: Position { epoch: Epoch(97), batches: 98 },
        version: ClusterVersion::NEWEST,
        newest: ClusterVersion::NEWEST,
    }
}

/// The samples that a version can say.
fn envelopes(version: ClusterVersion) -> Vec<(&'static str, Envelope)> {
    let mut all = Vec::from_iter(messages().into_iter().map(|(name, message)| (name, plain(message))));
    let applied = Message::Applied { sequence: 88 };
    all.push((
        "with-a-set-and-no-cluster",
        Envelope { cluster: None, invalidation: Some(invalidation()), ..plain(applied) },
    ));
    if version >= ClusterVersion::SECOND {
        all.extend(messages_since_2().into_iter().map(|(name, message)| (name, plain(message))));
    }
    all
}

/// What travels or is stored inside other bytes, and so would not show in a message.
fn contents() -> Vec<(&'static str, Vec<u8>)> {
    let protocols = [Protocol::Gmu, Protocol::Score, Protocol::Tom, Protocol::TwoPhase, Protocol::RamDur];
    let levels = [Isolation::ReadCommitted, Isolation::RepeatableRead];
    let weak = levels.map(|isolation| Rules { isolation, multicast: Multicast::TwoStep, ..Rules::default() });
    let committed = Receipt::Committed { succeeded: true, wrote: false, reads: vec![None, Some(stored())] };
    vec![
        ("rules", postcard::to_stdvec(&(protocols.map(Rules::of), weak)).unwrap()),
        ("receipts", postcard::to_stdvec(&[Receipt::Fence, committed]).unwrap()),
        ("session-token", session().to_bytes()),
        ("version-id", VersionId::of(ClusterId(89), commit_id()).0.to_be_bytes().into()),
        ("digest", found()[0].version.digest(&key("summed")).to_be_bytes().into()),
    ]
}

fn bytes_of(envelope: &Envelope, version: ClusterVersion) -> Vec<u8> {
    version.speak(|| postcard::to_stdvec(envelope)).unwrap()
}

fn assert_pinned(version: ClusterVersion, contents: Vec<(&'static str, Vec<u8>)>, pinned: &str) {
    let frames = envelopes(version).into_iter().map(|(name, envelope)| (name, bytes_of(&envelope, version)));
    let lines = Vec::from_iter(frames.chain(contents).map(|(name, bytes)| format!("{name} {}", hex(&bytes))));
    lines.iter().zip(pinned.lines()).for_each(|(line, pinned)| assert_eq!(line, pinned));
    assert_eq!(lines.len(), pinned.lines().count(), "the samples are\n{}\n", lines.join("\n"));
}

#[test]
fn version_1_has_the_bytes_of_the_first_release() {
    assert_pinned(ClusterVersion::FIRST, contents(), include_str!("version-1.txt"));
}

#[test]
fn version_2_has_the_bytes_of_the_second_release() {
    let overwritten = Receipt::Overwritten { succeeded: true, version: VersionId(145), reads: vec![None] };
    let contents = vec![
        ("receipt", postcard::to_stdvec(&overwritten).unwrap()),
        ("evictions", postcard::to_stdvec(&[Eviction::None, Eviction::Volatile, Eviction::All]).unwrap()),
    ];
    assert_pinned(ClusterVersion::SECOND, contents, include_str!("version-2.txt"));
}

#[test]
fn every_sample_decodes_to_what_was_encoded() {
    for (name, envelope) in envelopes(ClusterVersion::NEWEST) {
        let (version, bytes) = (envelope.version, bytes_of(&envelope, envelope.version));
        let decoded =
            Envelope { version, newest: version, ..version.speak(|| postcard::from_bytes(&bytes)).unwrap() };
        assert_eq!(format!("{decoded:?}"), format!("{envelope:?}"), "{name}");
    }
}

/// The view store and the disks hold this form. One partition stands for all.
fn json_of_view(version: ClusterVersion) -> String {
    let view = View { partitions: view().partitions[..1].to_vec(), ..View::clone(&view()) };
    version.speak(|| serde_json::to_string(&view)).unwrap()
}

#[test]
fn a_view_of_version_1_has_the_json_of_the_first_release() {
    assert_eq!(json_of_view(ClusterVersion::FIRST), include_str!("view-1.json").trim_end());
}

#[test]
fn a_view_of_version_2_has_the_json_of_the_second_release() {
    assert_eq!(json_of_view(ClusterVersion::SECOND), include_str!("view-2.json").trim_end());
}
