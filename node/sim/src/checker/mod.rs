//! Judges a history by who wrote what each read returned. It knows no protocol and no protocol's clocks.

mod graph;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use gmu_intent::Isolation;

use self::graph::Graph;

/// A transaction's place in its history. Each value that it writes names it.
pub type TxIndex = usize;

/// What one transaction did. Times are in microseconds on one clock.
#[derive(Clone, Debug)]
pub struct Observed {
    /// What it was promised.
    pub isolation: Isolation,
    /// A session's transactions stand in the history in the order in which they ran.
    pub session: usize,
    /// No later than its first request.
    pub began: u64,
    /// No earlier than its last answer.
    pub ended: u64,
    /// How far behind it may be. Zero if it is fresh.
    pub staleness: u64,
    /// Each key, and who wrote the value. None if the key was absent.
    pub reads: Vec<(String, Option<TxIndex>)>,
    /// Empty unless it committed, whether or not its client knows.
    pub writes: Vec<Written>,
    /// Its client was told that it committed, at `ended`.
    pub acknowledged: bool,
}

impl Default for Observed {
    fn default() -> Self {
        let (session, began, ended, staleness, reads, writes, acknowledged) = Default::default();
        let isolation = Isolation::UpdateSerializable;
        Self { isolation, session, began, ended, staleness, reads, writes, acknowledged }
    }
}

impl Observed {
    /// Whether its level requires it to come before the transaction that overwrote what it read of `key`.
    fn is_held_to(&self, key: &str) -> bool {
        self.isolation >= Isolation::UpdateSerializable
            || self.isolation == Isolation::WriteSkewCheck && self.writes.iter().any(|write| write.key == key)
    }
}

/// A committed write.
#[derive(Clone, Debug)]
pub struct Written {
    /// The key.
    pub key: String,
    /// Orders the writes of one key.
    pub rank: u64,
    /// It is a delete.
    pub deleted: bool,
}

/// A broken guarantee.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Violation {
    #[error("transaction {reader} read {key} from transaction {writer}, which never committed that write")]
    UncommittedRead { reader: TxIndex, key: String, writer: TxIndex },
    #[error("transaction {reader} missed a write of {key} that had been acknowledged for too long")]
    Stale { reader: TxIndex, key: String },
    #[error("transaction {reader} read two values of {key}")]
    NotRepeatable { reader: TxIndex, key: String },
    #[error("the transactions cannot be put in any serial order: {0:?} form a cycle")]
    NotSerializable(Vec<TxIndex>),
    #[error("transaction {0} saw a commit but not all that came before it")]
    TornSnapshot(TxIndex),
    #[error("a session went back in time, at or before transaction {0}")]
    SessionWentBack(TxIndex),
}

/// Checks each transaction at its own level, as in Adya's thesis, and session guarantees and freshness.
pub fn check(history: &[Observed]) -> Result<(), Violation> {
    let chains = chains(history);
    let relations =
        (0..history.len()).map(|index| relate(index, history, &chains)).collect::<Result<Vec<_>, _>>()?;
    let mut graph = Graph::new(history.len());
    for chain in chains.values() {
        chain.windows(2).for_each(|pair| graph.add_edge(pair[0].writer, pair[1].writer));
    }
    let is_update = |index: &TxIndex| !history[*index].writes.is_empty();
    for index in (0..history.len()).filter(is_update) {
        relations[index].sources.iter().for_each(|&source| graph.add_edge(source, index));
        relations[index].overwriters.iter().for_each(|&overwriter| graph.add_edge(index, overwriter));
    }
    let readers = || (0..history.len()).filter(|index| !is_update(index));
    graph.sort().map_err(Violation::NotSerializable)?;
    if let Some(torn) =
        readers().find(|&index| graph.reaches(&relations[index].overwriters, &relations[index].sources))
    {
        return Err(Violation::TornSnapshot(torn));
    }

    for index in readers().filter(|&index| history[index].isolation == Isolation::Serializable) {
        relations[index].sources.iter().for_each(|&source| graph.add_edge(source, index));
        relations[index].overwriters.iter().for_each(|&overwriter| graph.add_edge(index, overwriter));
    }
    graph.sort().map_err(Violation::NotSerializable)?;

    let pasts = add_sessions(&mut graph, history, &relations);
    let last_of =
        |cycle: Vec<usize>| cycle.into_iter().filter(|&node| node < history.len()).max().unwrap_or(0);
    graph.sort().map_err(|cycle| Violation::SessionWentBack(last_of(cycle)))?;
    let sources = |index: TxIndex| [&relations[index].sources[..], pasts[index].as_slice()].concat();
    let went_back = (0..history.len()).find(|&index| {
        let Relations { overwriters, tolerated, .. } = &relations[index];
        !is_update(&index) && graph.reaches(overwriters, &sources(index))
            || graph.reaches(tolerated, pasts[index].as_slice())
    });
    went_back.map_or(Ok(()), |index| Err(Violation::SessionWentBack(index)))
}

/// One committed write of a key.
struct CommittedWrite {
    writer: TxIndex,
    deleted: bool,
    /// The first time that this write or a later one was acknowledged.
    superseding_at: u64,
}

fn chains(history: &[Observed]) -> BTreeMap<&str, Vec<CommittedWrite>> {
    let mut ranked: BTreeMap<&str, Vec<(u64, CommittedWrite)>> = BTreeMap::new();
    for (writer, observed) in history.iter().enumerate() {
        let superseding_at = if observed.acknowledged { observed.ended } else { u64::MAX };
        for Written { key, rank, deleted } in &observed.writes {
            ranked
                .entry(key)
                .or_default()
                .push((*rank, CommittedWrite { writer, deleted: *deleted, superseding_at }));
        }
    }
    let chain = |mut ranked: Vec<(u64, CommittedWrite)>| {
        ranked.sort_by_key(|(rank, _)| *rank);
        let mut chain: Vec<CommittedWrite> = ranked.into_iter().map(|(_, write)| write).collect();
        for place in (1..chain.len()).rev() {
            chain[place - 1].superseding_at =
                chain[place - 1].superseding_at.min(chain[place].superseding_at);
        }
        chain
    };
    ranked.into_iter().map(|(key, ranked)| (key, chain(ranked))).collect()
}

/// Who must come before a transaction, and who after.
#[derive(Default)]
struct Relations {
    sources: Vec<TxIndex>,
    overwriters: Vec<TxIndex>,
    /// Overwriters that its level lets it ignore, unless its session had seen them.
    tolerated: Vec<TxIndex>,
}

/// An absent key names no writer, so any delete may be its source. Of those that are possible, the first
/// gives the source and the last the overwriter: both hold whichever it was.
fn relate(
    reader: TxIndex,
    history: &[Observed],
    chains: &BTreeMap<&str, Vec<CommittedWrite>>,
) -> Result<Relations, Violation> {
    let (observed, mut relations) = (&history[reader], Relations::default());
    let must_see_until = observed.began.saturating_sub(observed.staleness);
    let mut first_reads = BTreeMap::new();
    for (key, writer) in &observed.reads {
        if *first_reads.entry(key).or_insert(writer) != writer
            && observed.isolation > Isolation::ReadCommitted
        {
            return Err(Violation::NotRepeatable { reader, key: key.clone() });
        }
        let chain = chains.get(key.as_str()).map_or(&[][..], Vec::as_slice);
        // A state is the number of writes that it holds.
        let oldest_allowed = chain.partition_point(|write| write.superseding_at < must_see_until);
        let is_read = |&state: &usize| match (state.checked_sub(1).map(|last| &chain[last]), writer) {
            (None, writer) => writer.is_none(),
            (Some(write), Some(writer)) => write.writer == *writer && !write.deleted,
            (Some(write), None) => {
                write.deleted && write.writer != reader && history[write.writer].began <= observed.ended
            }
        };
        let mut states = (oldest_allowed..=chain.len()).filter(is_read);
        let Some(first) = states.next() else {
            return Err(match *writer {
                Some(writer) if !(0..oldest_allowed).any(|state| is_read(&state)) => {
                    Violation::UncommittedRead { reader, key: key.clone(), writer }
                }
                _ => Violation::Stale { reader, key: key.clone() },
            });
        };
        let last = if writer.is_none() { states.next_back().unwrap_or(first) } else { first };
        relations.sources.extend(first.checked_sub(1).map(|last| chain[last].writer));
        let later =
            if observed.is_held_to(key) { &mut relations.overwriters } else { &mut relations.tolerated };
        later.extend(chain.get(last).map(|write| write.writer).filter(|&writer| writer != reader));
    }
    Ok(relations)
}

/// After each transaction, adds a node that stands for all that its session has seen by then. Gives, for each
/// transaction, that node of the session's previous one.
fn add_sessions(graph: &mut Graph, history: &[Observed], relations: &[Relations]) -> Vec<Option<usize>> {
    let mut latest: BTreeMap<usize, usize> = BTreeMap::new();
    let mut pasts = Vec::new();
    for (index, observed) in history.iter().enumerate() {
        let after = graph.add_node(index);
        let before = latest.insert(observed.session, after);
        relations[index].sources.iter().chain(&before).for_each(|&source| graph.add_edge(source, after));
        if !observed.writes.is_empty() {
            before.iter().for_each(|&past| graph.add_edge(past, index));
            observed.acknowledged.then(|| graph.add_edge(index, after));
        }
        pasts.push(before);
    }
    pasts
}
