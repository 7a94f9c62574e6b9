//! One seeded run: a random cluster, random clients and, if asked, random faults.

use std::cell::Cell;
use std::pin::pin;
use std::time::Duration;

use clap::ValueEnum;
use futures::FutureExt;
use futures::future::{join_all, select, try_join, try_join_all, try_join5};
use gmu_engine::{Error, Freshness};
use gmu_intent::{CacheSettings, ClusterVersion, Protocol, Rules, Strategy};

use crate::everything::Everything;
use crate::faults::{self, STRATEGIES};
use crate::watcher::Watcher;
use crate::workload::Workload;
use crate::{Client, Failure, Setup, Sim, Totals, Variant, bad_days, upgrade};

/// In virtual time. A cluster whose views never stop changing would otherwise run for ever.
const LONGEST_RUN: Duration = Duration::from_secs(600);

/// A reservation lasts a second at most, by a clock that may be slow, and ends at the tick after that.
const RESERVATIONS_END_WITHIN: Duration = Duration::from_millis(1100);

/// What goes wrong in a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// Messages are delayed, reordered, repeated and lost, under busy clients and one strategy.
    None,
    /// The same under Eager.
    Eager,
    /// The same under Batch.
    Batch,
    /// The same under Lazy.
    Lazy,
    /// The same under Adaptive.
    Adaptive,
    /// Also crashes, pauses, splits, lost disks, skewed clocks and changes of membership, under any strategy.
    Faults,
    /// The same faults, while a cluster of the first release is upgraded node by node.
    Upgrade,
    /// The same faults, with deadlines, forged sessions and up to 24 nodes. Then a disk goes back in time, links stay
    /// cut, a node limps without end, or a disk is lost while the other copy is away.
    BadDays,
    /// The same faults, with deadlines, while a watcher copies the keys and replays the change feed.
    Watched,
    /// The same faults and the same watcher, with clients of rounds and of collections with pages, and their sweeper.
    Everything,
}

impl Mode {
    fn has_faults(self) -> bool {
        matches!(self, Self::Faults | Self::Upgrade | Self::BadDays | Self::Watched | Self::Everything)
    }
}

/// A kind of run.
#[derive(Clone, Copy, Debug)]
pub struct Trial(pub Mode, pub Variant);

/// A run that is ready to start.
pub struct Run {
    /// Its cluster. A test may plant a fault in it first.
    pub sim: Sim,
    trial: Trial,
    workload: Workload,
    clients: usize,
    watcher: Watcher,
}

fn one_of<T: Copy>(random: &mut fastrand::Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Run {
    /// Draws everything from the seed.
    pub fn new(trial: Trial, seed: u64) -> Self {
        Self::adjusted(trial, seed, |_| {})
    }

    /// Like [`Self::new`], but `adjust` may change the setup that was drawn.
    pub fn adjusted(trial @ Trial(mode, variant): Trial, seed: u64, adjust: impl FnOnce(&mut Setup)) -> Self {
        let (random, has_faults) = (&mut fastrand::Rng::with_seed(seed), mode.has_faults());
        let mut setup = setup(mode, variant.rules(random), random);
        let has_leases =
            mode != Mode::None && (variant == Variant::Changing || setup.rules.protocol != Protocol::Tom);
        let mut workload = Workload {
            rereaders: if has_leases { 2 } else { 0 },
            expiring: 0,
            forged_share: 0.0,
            keys: (0..random.usize(3..=8)).map(|number| format!("k{number}-{}", random.u8(..))).collect(),
            update_share: one_of(random, &[0.2, 0.4, 0.6]),
            fresh_share: one_of(random, &[0.05, 0.2, 0.5]),
            think: if has_faults {
                Duration::from_millis(120)
            } else {
                setup.latency * one_of(random, &[1, 5, 20])
            },
            remaining: Cell::new(if has_faults { usize::MAX } else { 120 }),
        };
        if mode == Mode::BadDays {
            (workload.expiring, workload.forged_share) = (random.usize(..=2), one_of(random, &[0.0, 0.03]));
            setup.failover_after = one_of(random, &[None, None, Some(Duration::from_millis(800))]);
            setup.nodes = if random.u8(..) == 0 { random.usize(7..=24) } else { random.usize(2..=5) };
        }
        if mode == Mode::Watched {
            workload.expiring = random.usize(..=2);
            workload.think = Duration::from_millis(one_of(random, &[20, 120]));
        }
        if mode == Mode::Everything {
            workload.expiring = random.usize(..=2);
        }
        adjust(&mut setup);
        let clients = if has_faults { 4 } else { 6 };
        Self { sim: Sim::new(setup), trial, workload, clients, watcher: Watcher::default() }
    }

    /// Prints every message and fault.
    pub fn trace(&self) {
        self.sim.world().trace = true;
        eprintln!("{:#?}", self.sim.world().setup);
    }

    /// Runs it and checks it.
    pub fn check(&self) -> Result<Totals, Failure> {
        let sim = &self.sim;
        let work = async {
            sim.settled().await?;
            let everything =
                (self.trial.0 == Mode::Everything).then(|| Everything::new(sim, &self.workload.remaining));
            if everything.is_some() {
                self.watcher.start_early(sim).await;
            }
            let faults = async {
                let Trial(mode, variant) = self.trial;
                if mode.has_faults() {
                    let upgrade =
                        async { if mode == Mode::Upgrade { upgrade::roll_out(sim).await } else { Ok(()) } };
                    try_join(faults::inflict(sim, variant).map(Ok), upgrade).await?;
                    match mode {
                        Mode::BadDays => bad_days::inflict(sim).await?,
                        _ => faults::lose_disks(sim).await?,
                    }
                    sim.settled().await?;
                    self.workload.remaining.set(0);
                }
                Ok(())
            };
            let clients = try_join_all((0..self.clients).map(|_| sim.task(self.workload.drive(sim))));
            let readers =
                join_all((0..self.workload.rereaders).map(|_| sim.task(self.workload.reread(sim)))).map(Ok);
            let load = async {
                let further = try_join_all(everything.iter().map(Everything::drive));
                try_join5(sim.task(faults), clients, readers, sim.task(self.workload.reap(sim)), further)
                    .await?;
                self.probe().await?;
                try_join_all(everything.iter().map(Everything::finish)).await?;
                self.watcher.should_end.set(true);
                Ok(())
            };
            let watch = async {
                match self.trial.0 {
                    Mode::Watched | Mode::Everything => {
                        self.watcher.run(sim, &self.workload.all_keys(), everything.as_ref()).await
                    }
                    _ => Ok(Default::default()),
                }
            };
            let ((), copy) = try_join(load, sim.task(watch)).await?;
            sim.verify().await?;
            self.watcher.check(sim)?;
            everything.iter().try_for_each(|everything| everything.check(&copy))?;
            if self.trial.0 == Mode::BadDays { bad_days::lose_last_copy(sim).await } else { Ok(()) }
        };
        let too_long =
            sim.sleep(LONGEST_RUN).map(|()| Err(Failure::NoProgress("the run does not end".to_owned())));
        sim.run(select(pin!(work), pin!(sim.task(too_long))).map(|either| either.factor_first().0))?;
        Ok(self.totals())
    }

    /// Once all is quiet, each node commits an update, and a last scan shows that no commit is lost.
    async fn probe(&self) -> Result<(), Failure> {
        let (sim, keys) = (&self.sim, self.workload.all_keys());
        sim.world().setup.loss = 0.0;
        sim.settled().await?;
        for node in sim.everyone() {
            let mut client = Client::new(sim);
            persist(sim, "a scan", async || client.scan(node, Freshness::Fresh, &keys).await.map(drop))
                .await?;
            let mut client = Client::new(sim);
            persist(sim, "an update", async || client.update(node, &keys[..2], &keys[..1]).await.map(drop))
                .await?;
        }
        Ok(())
    }

    fn totals(&self) -> Totals {
        let mut totals = self.sim.world().totals;
        totals.views = self.sim.view().map_or(0, |view| view.epoch.0);
        self.sim.counted().into_iter().for_each(|event| totals.count(event));
        totals
    }
}

/// Tries a transaction on a quiet cluster up to five times.
///
/// Even alone, it may conflict with a write that its cache had not heard of, or meet the last view change. Under TOM
/// and TwoPhase it is also refused while a reservation lasts whose release was lost. Nothing else excuses a failure.
pub(crate) async fn persist(
    sim: &Sim,
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<(), Error>,
) -> Result<(), Failure> {
    let mut errors = Vec::new();
    while let Err(error) = attempt().await {
        errors.push(error.code());
        if errors.len() == 5 {
            return Err(Failure::NoProgress(format!("{what} failed on a quiet cluster: {errors:?}")));
        }
        let yields = matches!(sim.world().intent.goal.rules.protocol, Protocol::Tom | Protocol::TwoPhase);
        let pause = match error {
            Error::Conflict if yields && errors.len() == 4 => RESERVATIONS_END_WITHIN,
            Error::Conflict => Duration::ZERO,
            _ => Duration::from_millis(500),
        };
        sim.sleep(pause).await;
    }
    Ok(())
}

fn setup(mode: Mode, rules: Rules, random: &mut fastrand::Rng) -> Setup {
    let has_faults = mode.has_faults();
    let strategy = match mode {
        Mode::None => Strategy::None,
        Mode::Eager => Strategy::Eager,
        Mode::Batch => Strategy::Batch,
        Mode::Lazy => Strategy::Lazy,
        Mode::Adaptive => Strategy::Adaptive,
        Mode::Faults | Mode::Upgrade | Mode::BadDays | Mode::Watched | Mode::Everything => {
            one_of(random, &STRATEGIES)
        }
    };
    let cache = CacheSettings {
        strategy,
        batch_interval: Duration::from_millis(if has_faults { 50 } else { one_of(random, &[10, 50]) }),
        max_staleness: Duration::from_millis(if has_faults { 1000 } else { one_of(random, &[100, 1000]) }),
        max_bytes: one_of(random, &[1 << 10, 1 << 20, 1 << 20]),
        leases: true,
    };
    Setup {
        seed: random.u64(..),
        nodes: random.usize(if has_faults { 2..=4 } else { 3..=5 }),
        subscribers: one_of(random, &[0, 1, 1, 2]),
        replication_factor: one_of(random, &[1, 2, 2, 2, 3]),
        zones: one_of(random, &[0, 0, 2, 3]),
        rules,
        cache,
        min_copies: None,
        failover_after: None,
        replace_after: Duration::from_secs(one_of(random, &[3, 300])),
        data_limit_bytes: u64::MAX,
        garbage_limit_bytes: one_of(random, &[1 << 10, u64::MAX, u64::MAX]),
        is_async: has_faults && random.u8(..4) == 0,
        latency: Duration::from_micros(one_of(random, &[200, 1000, 3000])),
        stragglers: Some(one_of(random, &[0.0, 0.03, 0.2])),
        loss: one_of(random, if has_faults { &[0.0, 0.0, 0.01] } else { &[0.0, 0.02, 0.1] }),
        duplication: one_of(random, &[0.0, 0.03]),
        skewed_clocks: random.bool(),
        release: if mode == Mode::Upgrade { ClusterVersion::FIRST } else { ClusterVersion::NEWEST },
        planted: None,
    }
}

impl Trial {
    /// The command that replays one seed.
    pub(crate) fn replay(self, seed: u64) -> String {
        let (mode, variant) = (self.0.to_possible_value(), self.1.to_possible_value());
        let [mode, variant] =
            [mode, variant].map(|value| value.expect("none is hidden").get_name().to_owned());
        format!("cargo run --release -p gmu-sim -- {mode} {variant} --first {seed} --seeds 1 --trace")
    }

    /// Checks one seed. If that fails or panics, standard error gets the command that replays it.
    pub fn check(self, seed: u64, trace: bool) -> Result<Totals, Failure> {
        thread_local!(static CURRENT: Cell<Option<(Trial, u64)>> = const { Cell::new(None) });
        static HOOK: std::sync::Once = std::sync::Once::new();
        HOOK.call_once(|| {
            let usual = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                usual(panic);
                CURRENT.get().inspect(|(trial, seed)| {
                    eprintln!("seed {seed} panicked; replay: {}", trial.replay(*seed))
                });
            }));
        });
        CURRENT.set(Some((self, seed)));
        let run = Run::new(self, seed);
        trace.then(|| run.trace());
        let result = run.check();
        CURRENT.set(None);
        result
            .inspect_err(|failure| eprintln!("seed {seed} failed: {failure}\nreplay: {}", self.replay(seed)))
    }
}
