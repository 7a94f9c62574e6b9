//! The three collections that jobs go round, and what transactions do with them.

use std::ops::Range;

use bytes::Bytes;
use gmu_collections::{Collection, End, Error, Id, List, Set, SortedSet, Source, Write, copy};
use gmu_engine::{Key, Transaction, Value};
use serde::{Deserialize, Serialize};

use crate::{Failure, Sim, SimHost};

/// The collections, in the order in which a job visits them. After the last it returns to the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    List,
    SortedSet,
    Set,
}

/// One element. Its bytes say how often it has moved, so no two moves store the same element.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Job {
    pub id: u8,
    pub moves: u16,
}

/// One atomic change.
#[derive(Serialize, Deserialize)]
pub enum Change {
    /// Appends new jobs with these ids to the list.
    Push(Range<u8>),
    /// Moves up to `count` jobs on to the next stage. `offset` chooses among them, but a list gives its oldest.
    Move { from: Stage, offset: u64, count: u64 },
    /// Replaces a collection by a copy of itself, and so leaves its pages to the sweeper.
    Renew(Stage),
}

impl Stage {
    pub const ALL: [Self; 3] = [Self::List, Self::SortedSet, Self::Set];

    fn next(self) -> Self {
        Self::ALL[(self as usize + 1) % Self::ALL.len()]
    }
}

impl Job {
    pub fn stage(self) -> Stage {
        Stage::ALL[usize::from(self.moves) % Stage::ALL.len()]
    }

    /// A few fill a page. They begin alike, so a sorted set gets long separators.
    fn element(self) -> Bytes {
        let mut element = vec![b'x'; 200 + usize::from(self.id) * 271 % 700];
        element.push(self.id);
        element.extend(self.moves.to_be_bytes());
        element.into()
    }

    fn of(element: &Bytes) -> Result<Self, Error> {
        let &[id, high, low] = element.last_chunk().ok_or(Error::Damaged)?;
        let job = Self { id, moves: u16::from_be_bytes([high, low]) };
        if job.element() == element { Ok(job) } else { Err(Error::Damaged) }
    }
}

impl Change {
    /// The stages whose keys it needs.
    pub fn stages(&self) -> Vec<Stage> {
        match *self {
            Self::Push(_) => vec![Stage::List],
            Self::Move { from, .. } => vec![from, from.next()],
            Self::Renew(stage) => vec![stage],
        }
    }

    /// The most jobs that it can add or move.
    pub fn most_jobs(&self) -> usize {
        match self {
            Self::Push(ids) => ids.len(),
            Self::Move { count, .. } => *count as usize,
            Self::Renew(_) => 0,
        }
    }

    /// Gives the jobs that it has added or moved. Damage fails the run, even if this attempt would not have committed.
    pub async fn apply(
        &self,
        sim: &Sim,
        keys: &[Key],
        transaction: &mut Transaction<SimHost>,
    ) -> Result<Vec<Job>, gmu_engine::Error> {
        let result = Editor { sim, transaction }.apply(self, keys).await;
        if let Err(Error::Damaged | Error::WrongKind) = result {
            sim.world().broken.get_or_insert(Failure::CollectionDamaged("an update"));
        }
        Ok(result?)
    }
}

struct Editor<'a> {
    sim: &'a Sim,
    transaction: &'a mut Transaction<SimHost>,
}

impl Editor<'_> {
    async fn apply(&mut self, change: &Change, keys: &[Key]) -> Result<Vec<Job>, Error> {
        self.transaction.fetch(keys).await?;
        match *change {
            Change::Push(ref ids) => {
                let jobs = Vec::from_iter(ids.clone().map(|id| Job { id, moves: 0 }));
                self.add(Stage::List, &keys[0], &jobs).await.map(|()| jobs)
            }
            Change::Move { from, offset, count } => {
                let mut jobs = self.take(from, &keys[0], offset, count).await?;
                jobs.iter_mut().for_each(|job| job.moves += 1);
                if !jobs.is_empty() {
                    self.add(from.next(), &keys[1], &jobs).await?;
                }
                Ok(jobs)
            }
            Change::Renew(_) => {
                if let Some(header) = self.header(&keys[0]).await? {
                    let writes = copy(self.transaction, header, keys[0].clone()).await?;
                    self.store(writes)?;
                }
                Ok(Vec::new())
            }
        }
    }

    async fn add(&mut self, stage: Stage, key: &Key, jobs: &[Job]) -> Result<(), Error> {
        let (header, elements) =
            (self.header(key).await?, Vec::from_iter(jobs.iter().map(|job| job.element())));
        let writes = match stage {
            Stage::List => {
                let mut list = List::open(key.clone(), header)?;
                list.push(self.transaction, End::Last, &elements).await?;
                list.close()
            }
            Stage::SortedSet => {
                let mut set = SortedSet::open(key.clone(), header)?;
                let scored = elements.into_iter().zip(jobs.iter().map(|job| job.moves.into())).collect();
                set.add_new(self.transaction, scored).await?;
                set.close()
            }
            Stage::Set => {
                let mut set = Set::open(key.clone(), header)?;
                set.add(self.transaction, &elements).await?;
                set.close()
            }
        };
        self.store(writes)
    }

    async fn take(&mut self, stage: Stage, key: &Key, offset: u64, count: u64) -> Result<Vec<Job>, Error> {
        let Some(header) = self.header(key).await? else { return Ok(Vec::new()) };
        let ranks = |len: u64| End::First.of(offset % len..len, count);
        let (elements, writes) = match stage {
            Stage::List => {
                let mut list = List::open(key.clone(), Some(header))?;
                (list.pop(self.transaction, End::First, count).await?, list.close())
            }
            Stage::SortedSet => {
                let mut set = SortedSet::open(key.clone(), Some(header))?;
                let scored = set.take(self.transaction, ranks(set.len())).await?;
                (scored.into_iter().map(|(member, _)| member).collect(), set.close())
            }
            Stage::Set => {
                let mut set = Set::open(key.clone(), Some(header))?;
                let members = set.slice(self.transaction, ranks(set.len())).await?;
                set.remove(self.transaction, &members).await?;
                (members, set.close())
            }
        };
        self.store(writes)?;
        elements.iter().map(Job::of).collect()
    }

    async fn header(&mut self, key: &Key) -> Result<Option<Value>, Error> {
        Ok(self.transaction.get(key).await?.map(|stored| stored.value))
    }

    fn store(&mut self, mut writes: Vec<Write>) -> Result<(), Error> {
        self.seed_new_id(&mut writes);
        for (key, value) in writes {
            match value {
                Some(value) => self.transaction.put(key, value)?,
                None => self.transaction.delete(key)?,
            }
        }
        Ok(())
    }

    /// A collection draws the id of its first pages from the operating system. This replaces it by a seeded one.
    fn seed_new_id(&self, writes: &mut [Write]) {
        let Some(owner) = writes[0].1.as_ref().and_then(Id::of).map(Id::owner_key) else { return };
        if writes.iter().all(|(key, _)| *key != owner) {
            return;
        }
        let (drawn, mut seeded) = (owner.as_bytes(), owner.as_bytes().to_vec());
        self.sim.world().random.fill(&mut seeded);
        let replaced = |bytes: &[u8]| {
            let start = bytes.windows(drawn.len()).position(|it| it == drawn).expect("it has the id");
            [&bytes[..start], &seeded, &bytes[start + drawn.len()..]].concat()
        };
        for (key, value) in writes {
            match value {
                Some(header) if key.is_users() => header.bytes = replaced(&header.bytes).into(),
                _ => *key = Key::decode(&replaced(key.encoded())).expect("it is as long as before"),
            }
        }
    }
}

/// Reads every page of all stages, and gives each job with the stage that has it.
pub async fn read_all(source: &mut impl Source, keys: &[Key; 3]) -> Result<Vec<(Stage, Job)>, Error> {
    let mut headers = source.read(keys).await?.into_iter().map(|stored| Some(stored?.value));
    let list = List::open(keys[0].clone(), headers.next().flatten())?;
    let sorted = SortedSet::open(keys[1].clone(), headers.next().flatten())?;
    let set = Set::open(keys[2].clone(), headers.next().flatten())?;
    let (ranked, scores): (Vec<_>, Vec<_>) = sorted.slice(source, 0..sorted.len()).await?.into_iter().unzip();
    let indexed = sorted.scores(source, &ranked).await?;
    let stages = [list.slice(source, 0..list.len()).await?, ranked, set.slice(source, 0..set.len()).await?];
    if stages.each_ref().map(|elements| elements.len() as u64) != [list.len(), sorted.len(), set.len()]
        || !scores.is_sorted()
        || !scores.into_iter().map(Some).eq(indexed)
    {
        return Err(Error::Damaged);
    }
    let placed = Stage::ALL.into_iter().zip(&stages);
    placed.flat_map(|(stage, elements)| elements.iter().map(move |it| Ok((stage, Job::of(it)?)))).collect()
}
