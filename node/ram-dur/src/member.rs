//! What cores and vnodes have in common. Both run transactions from the keys in their memory, and differ in where the
//! other keys and the commits go.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use gmu_engine::dur::{Fetched, Front, Job, Page, Span, Verdict};
use gmu_engine::limits::{REQUEST_TIMEOUT, UNREADY_AFTER};
use gmu_engine::message::{Excerpt, Inquiry};
use gmu_engine::node::{EpochReader, Request, Response, Time};
use gmu_engine::{Error, Event, Key, Range, Source, VersionId};
use gmu_host::Handle;
use gmu_intent::{ClusterVersion, Intent, Summary};
use gmu_runtime::{Replies, Reply, clock};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::calls::{Call, Lead, Peers, Ruling};
use crate::core::Core;
use crate::key_cache::KeyCache;
use crate::vnode::Vnode;

/// The wait before a request for the leader tries again.
pub const PAUSE: Duration = Duration::from_millis(20);
/// The longest time between two looks at the cluster's count.
pub const LOOK_EVERY: Duration = Duration::from_millis(200);
/// A member that has had no answer for this long may be cut off.
pub const DOUBT_AFTER: Duration = Duration::from_millis(1500);

pub struct RamDurMember {
    pub handle: Handle,
    pub role: Role,
    pub key_cache: Arc<KeyCache>,
    /// Once the cluster's id is known.
    front: OnceLock<Front>,
    /// Those who wait for the cluster's count.
    asking: mpsc::UnboundedSender<oneshot::Sender<Result<u64, Error>>>,
    standing: Mutex<Standing>,
    /// The last stored view, as the leader told it.
    pub summary: Mutex<Option<Summary>>,
    last_name: AtomicU64,
    /// The other core that last had what the change feed needed.
    source: AtomicUsize,
    runtime: tokio::runtime::Handle,
}

pub enum Role {
    Core(Arc<Core>),
    Vnode(Arc<Vnode>),
}

#[derive(Default)]
struct Standing {
    /// The cluster's count at the last answer, and when that was asked for.
    heard: Option<(u64, Time)>,
    /// The same for the count that it has yet to deliver.
    awaited: Option<(u64, Time)>,
    /// It has delivered all that had committed by then.
    current_at: Option<Time>,
}

impl RamDurMember {
    pub fn start(handle: &Handle, role: Role, key_cache: Arc<KeyCache>) -> Arc<Self> {
        let (asking, asked) = mpsc::unbounded_channel();
        let member = Arc::new(Self {
            handle: handle.clone(),
            role,
            key_cache,
            front: OnceLock::new(),
            asking,
            standing: Mutex::default(),
            summary: Mutex::default(),
            last_name: AtomicU64::new(clock::random_id()),
            source: AtomicUsize::new(0),
            runtime: tokio::runtime::Handle::current(),
        });
        tokio::spawn(member.clone().keep_count(asked));
        member
    }

    pub fn reader(&self) -> Option<Arc<EpochReader>> {
        self.front.get().map(|front| front.reader().clone())
    }

    pub fn is_ready(&self) -> bool {
        self.standing.lock().current_at.is_some_and(|at| clock::now() - at < UNREADY_AFTER)
    }

    /// How far its keys may lag behind the leader's.
    pub fn staleness(&self) -> Duration {
        self.standing.lock().current_at.map_or(Duration::ZERO, |at| clock::now() - at)
    }

    pub fn is_in_touch(&self) -> bool {
        self.standing.lock().heard.is_some_and(|(_, at)| clock::now() - at < DOUBT_AFTER)
    }

    /// A read of keys that are all in memory ends here, on the caller's task.
    pub fn submit(self: &Arc<Self>, request: Request) -> Reply {
        let name = || VersionId(self.last_name.fetch_add(1, Relaxed));
        let job = match Front::job(request, self.key_cache.count(), name) {
            Ok(job) => job,
            Err(error) => return Replies::at_once(error.into()),
        };
        if let Job::Keys { keys, span, reservation: None } = &job
            && let Some((fetched, at)) = self.key_cache.look_up(keys, *span)
        {
            self.count_hits(keys.iter());
            return Replies::at_once(Front::keys(fetched, at));
        }
        let (member, (sender, reply)) = (self.clone(), Replies::later());
        self.runtime
            .spawn(async move { drop(sender.send(member.run(job).await.unwrap_or_else(Into::into))) });
        reply
    }

    async fn run(&self, job: Job) -> Result<Response, Error> {
        match job {
            Job::Current => self.current().await.map(Front::current),
            Job::Keys { keys, mut span, reservation } => {
                if let Some(reservation) = reservation {
                    let count = self.lead(Lead::Reserve(reservation, keys.clone())).await?.count()?;
                    span.earliest = count.clamp(span.earliest, span.latest);
                }
                in_time(self.read(&keys, span)).await
            }
            Job::Page { range, with_bytes, at } => {
                Ok(Front::page(in_time(self.page(range, with_bytes, at)).await?, at))
            }
            Job::Commit(update) => {
                let (front, version) = (self.front.get().ok_or(Error::NotServing)?, update.version);
                Ok(front.outcome(version, self.lead(Lead::Commit(Arc::new(update))).await?.verdict()?))
            }
            Job::Changes(inquiry) => self.changes(inquiry).await.map(Front::changes),
            Job::Release(age) => self.lead(Lead::Release(age)).await.map(|_| Response::Done),
            Job::Bundle(bundle) => match self.lead(Lead::Bundle(bundle)).await? {
                Ruling::Served(served) => Ok(Front::bundle(served)),
                _ => Err(Error::Unknown),
            },
        }
    }

    async fn read(&self, keys: &[Key], span: Span) -> Result<Response, Error> {
        let at = self.key_cache.reach(span.earliest).await.min(span.latest);
        let reading = self.key_cache.begin(keys, at);
        self.count_hits(reading.hits());
        let (missed, source) = match &self.role {
            Role::Core(core) => (core.fetch(reading.missed(), at).await?, Source::Local),
            Role::Vnode(vnode) => (vnode.fetch(reading.missed(), at).await?, Source::Remote),
        };
        self.handle.services().metrics.record(Event::Reads(source, missed.len() as u64));
        Ok(Front::keys(reading.finish(missed)?, at))
    }

    /// For another member. An owner asks only the core, so no request goes round in a circle.
    pub async fn fetch(&self, keys: &[Key], at: u64) -> Result<Vec<Fetched>, Error> {
        self.key_cache.reach(at).await;
        let reading = self.key_cache.begin(keys, at);
        let missed = match &self.role {
            Role::Core(core) => core.fetch(reading.missed(), at).await?,
            Role::Vnode(vnode) => vnode.fetch_from_core(reading.missed(), at).await?,
        };
        reading.finish(missed)
    }

    pub async fn page(&self, range: Box<Range>, with_bytes: bool, at: u64) -> Result<Page, Error> {
        match &self.role {
            Role::Core(core) => {
                self.key_cache.reach(at).await;
                core.page(range, with_bytes, at).await
            }
            Role::Vnode(vnode) => vnode.page(range, with_bytes, at).await,
        }
    }

    /// Asks the cores in turn, since one that has restarted lacks the earlier commits.
    async fn changes(&self, inquiry: Box<Inquiry>) -> Result<Excerpt, Error> {
        let current = self.current().await?;
        if self.peers().version.get() < ClusterVersion::SECOND {
            return Err(Error::NoFeed);
        }
        let has_all = |excerpt: &Excerpt| !excerpt.covers.is_empty();
        let mut lacking = None;
        if let Role::Core(core) = &self.role {
            match in_time(core.excerpt(self, &inquiry, current)).await? {
                excerpt if has_all(&excerpt) => return Ok(excerpt),
                excerpt => lacking = Some(excerpt),
            }
        }
        let (call, cores) =
            (Call::Changes { inquiry, current }, self.handle.with_intent(|it| it.members.len()));
        let first = self.source.load(Relaxed);
        let mut turns = VecDeque::from_iter((first..first + cores).map(|turn| (turn % cores, DOUBT_AFTER)));
        while let Some((ordinal, patience)) = turns.pop_front() {
            let Some(address) = self.handle.address_of(ordinal) else { continue };
            match timeout(patience, self.peers().call(&address, &call)).await {
                Ok(Ok(excerpt)) if has_all(&excerpt) => {
                    self.source.store(ordinal, Relaxed);
                    return Ok(excerpt);
                }
                Ok(Ok(excerpt)) => lacking = Some(excerpt),
                // A slow core may be the only one that has them.
                Err(_) if patience < REQUEST_TIMEOUT => turns.push_back((ordinal, REQUEST_TIMEOUT)),
                Ok(Err(_)) | Err(_) => {}
            }
        }
        lacking.ok_or(Error::NotServing)
    }

    fn count_hits<'a>(&self, keys: impl Iterator<Item = &'a Key>) {
        for key in keys {
            let is_local = matches!(self.role, Role::Core(_)) || self.key_cache.owns(key);
            self.handle
                .services()
                .metrics
                .record(Event::Reads(if is_local { Source::Local } else { Source::Cache }, 1));
        }
    }

    /// Asks until a leader answers. A commit may be sent again, because the cores recognise a second copy.
    pub async fn lead(&self, request: Lead) -> Result<Ruling, Error> {
        let (deadline, mut in_doubt) = (Instant::now() + REQUEST_TIMEOUT, false);
        let result = loop {
            let attempt = async {
                match &self.role {
                    Role::Core(core) => core.lead(self, request.clone()).await,
                    Role::Vnode(vnode) => vnode.lead(request.clone()).await,
                }
            };
            match timeout_at(deadline, attempt).await.unwrap_or(Err(Error::Unknown)) {
                Err(Error::Unknown) => in_doubt = matches!(request, Lead::Commit(_)),
                Err(Error::NotServing) => {}
                result => break result,
            }
            if Instant::now() + PAUSE >= deadline {
                break Err(Error::NotServing);
            }
            sleep(PAUSE).await;
        };
        match result {
            Err(_) | Ok(Ruling::Verdict(Verdict::TooOld)) if in_doubt => Err(Error::Unknown),
            result => result,
        }
    }

    async fn current(&self) -> Result<u64, Error> {
        let (sender, answer) = oneshot::channel();
        self.asking.send(sender).map_err(|_| Error::NotServing)?;
        in_time(async { answer.await.unwrap_or(Err(Error::NotServing)) }).await
    }

    /// One question to the leader serves all who were waiting before it. With nobody waiting it still goes out,
    /// for the sake of cached transactions.
    async fn keep_count(
        self: Arc<Self>,
        mut asked: mpsc::UnboundedReceiver<oneshot::Sender<Result<u64, Error>>>,
    ) {
        let mut waiting = Vec::new();
        loop {
            let (asked_at, bound) =
                (clock::now(), self.handle.with_intent(|it: &Intent| it.cache.max_staleness));
            let result = self.lead(Lead::Current).await.and_then(Ruling::count);
            if let (Ok(count), Some(front)) = (&result, self.front()) {
                front.note_current(*count, asked_at, bound);
                self.standing.lock().hear(*count, asked_at, self.key_cache.count());
            }
            waiting.drain(..).for_each(|sender: oneshot::Sender<_>| drop(sender.send(result.clone())));
            let pause = (bound / 4).clamp(PAUSE, LOOK_EVERY);
            let _ = timeout(pause, asked.recv_many(&mut waiting, usize::MAX)).await;
        }
    }

    fn front(&self) -> Option<&Front> {
        let cluster = self.peers().cluster.get()?;
        Some(self.front.get_or_init(|| Front::new(*cluster)))
    }

    pub fn peers(&self) -> &Peers {
        match &self.role {
            Role::Core(core) => &core.peers,
            Role::Vnode(vnode) => &vnode.peers,
        }
    }
}

impl Standing {
    fn hear(&mut self, count: u64, asked_at: Time, delivered: u64) {
        self.heard = Some((count, asked_at));
        for goal in [self.awaited.take(), self.heard].into_iter().flatten() {
            if goal.0 <= delivered {
                self.current_at = Some(goal.1);
            } else {
                self.awaited.get_or_insert(goal);
            }
        }
    }
}

pub async fn in_time<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(REQUEST_TIMEOUT, work).await.unwrap_or(Err(Error::Timeout))
}
