//! One seeded run: a random cluster, faults under load, and the checks once it is quiet.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use futures::FutureExt;
use gmu_engine::{Error, Freshness, Key, Scan, Session, VersionId};
use gmu_host::Handle;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::util::SubscriberInitExt;

use super::client::{Client, EXPIRING};
use super::cluster::{Cluster, one_of};
use super::load::Load;
use super::planted::Planted;
use super::world::{Machine, Place, TICK, VNODES, World, up_to, world};
use super::{counter, faults};

const CLIENTS: usize = 4;
const FAULTS_LAST: Duration = Duration::from_secs(10);
/// The longest that a cluster may take for anything, once the faults have ended.
const PATIENCE: Duration = Duration::from_secs(60);

/// Gives what happened, or the first guarantee that was broken.
pub fn run(
    seed: u64,
    planted: Option<Planted>,
    is_traced: bool,
) -> anyhow::Result<BTreeMap<&'static str, u64>> {
    let _log = is_traced.then(|| {
        let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("gmu=info"));
        tracing_subscriber::fmt()
            .without_time()
            .with_writer(std::io::stderr)
            .with_env_filter(filter)
            .set_default()
    });
    fastrand::seed(seed);
    let machines = (0..VNODES.end).map(|_| Machine { skew: up_to(one_of(&[0, 2000])), ..Machine::default() });
    let mut new = World { machines: machines.collect(), planted, is_traced, ..World::default() };
    (new.network.loss, new.network.stragglers) = (one_of(&[0.0, 0.0, 0.01]), one_of(&[0.0, 0.005, 0.03]));
    world(|world| *world = new);
    let result = go_through(&mut Cluster::random());
    let counts = world(std::mem::take).counts;
    result.map(|()| counts)
}

fn go_through(cluster: &mut Cluster) -> anyhow::Result<()> {
    let clients = Vec::from_iter((0..CLIENTS).map(Client::new));
    let (mut load, kinds, gap) = (Load::new(&clients), faults::some_kinds(), one_of(&[500, 1000, 2000]));
    until(cluster, "the cluster forms", Cluster::is_settled)?;
    for _ in 0..FAULTS_LAST.div_duration_f64(TICK) as u64 {
        if up_to(gap) < TICK {
            one_of(&kinds).strike(cluster);
        }
        load.step(cluster);
        step(cluster)?;
    }
    faults::heal();
    until(cluster, "the cluster settles", |cluster| load.is_idle() && is_quiet() && cluster.is_settled())?;
    for (place, client) in cluster.members().into_iter().zip(clients.iter().cycle().cloned()) {
        persist(cluster, place, move |host| {
            let client = client.clone();
            async move {
                client.resolve(&host).await?;
                client.read_all(&host).await?;
                client.update(&host, Freshness::Fresh).await?;
                counter::increment(&host).await
            }
        })?;
    }
    let is_expiring = |key: &Key| key.as_bytes().starts_with(EXPIRING.as_bytes());
    until(cluster, "overdue keys go", |_| !world(|world| world.history.contents()).keys().any(is_expiring))?;
    world(|world| world.history.check().and_then(|()| counter::check(&world.history.increments)))?;
    compare_members(cluster)?;
    if cluster.cores().len() > 1 && fastrand::bool() {
        lose_most_disks(cluster)?;
    }
    Ok(())
}

fn is_quiet() -> bool {
    world(|world| {
        let pauses = world.machines.iter().map(|machine| &machine.paused_until);
        world.network.cuts.values().chain(pauses).all(|&until| until <= world.now)
    })
}

/// Every core has every commit by now, so going on from the ones that are left must lose nothing.
fn lose_most_disks(cluster: &mut Cluster) -> anyhow::Result<()> {
    let mut cores = cluster.cores();
    fastrand::shuffle(&mut cores);
    let spares_leader = fastrand::bool();
    cores.sort_by_key(|&core| spares_leader && world(|world| world.machines[core].is_leader()));
    let lost = &cores[..cores.len().div_ceil(2)];
    world(|world| world.note(|| format!("{lost:?} lose their disks")));
    lost.iter().for_each(|&core| cluster.wipe(core, up_to(500)));
    // A leader that is left may store a view or two before it notices.
    let noticed_at = world(|world| world.now) + Duration::from_secs(3);
    until(cluster, "time passes", |_| world(|world| world.now >= noticed_at))?;
    cluster
        .change_intent(|intent| intent.accept_data_loss = world(|world| Some(world.view.as_ref()?.epoch.0)));
    until(cluster, "the cluster is rescued", Cluster::is_settled)?;
    world(|world| world.count(if spares_leader { "rescues with the leader left" } else { "other rescues" }));
    compare_members(cluster)
}

/// A scan reads a core's own disk.
fn compare_members(cluster: &mut Cluster) -> anyhow::Result<()> {
    for place in cluster.members() {
        let found = persist(cluster, place, contents)?;
        ensure!(
            found == world(|world| world.history.contents()),
            "member {place} has other data than was committed"
        );
    }
    Ok(())
}

async fn contents(host: Handle) -> Result<BTreeMap<Key, VersionId>, Error> {
    let (mut scan, mut found) =
        (Scan::begin(host, b"", Freshness::Fresh, Session::default()).await?, BTreeMap::new());
    while let Some(page) = scan.next_page().await? {
        found.extend(page.into_iter().map(|(key, stored)| (key, stored.version)));
    }
    Ok(found)
}

/// A request to a quiet cluster may meet the last change of its leader, or a core that is taking a copy. No more.
fn persist<T: Send + 'static, F: Future<Output = Result<T, Error>> + Send + 'static>(
    cluster: &mut Cluster,
    place: Place,
    request: impl Fn(Handle) -> F,
) -> anyhow::Result<T> {
    let mut errors = Vec::new();
    while errors.len() < 3 {
        let process = &cluster.processes[&place];
        let task = process.spawn(request(process.handle.clone()));
        until(cluster, "a request ends", |_| task.is_finished())?;
        match task.now_or_never().context("a request has no result")?? {
            Ok(value) => return Ok(value),
            Err(error) => errors.push(error.code()),
        }
    }
    bail!("no progress: member {place} of a quiet cluster gave {errors:?}")
}

fn until(cluster: &mut Cluster, what: &str, mut holds: impl FnMut(&Cluster) -> bool) -> anyhow::Result<()> {
    let deadline = world(|world| world.now) + PATIENCE;
    while !holds(cluster) {
        ensure!(world(|world| world.now) < deadline, "no progress: waited in vain until {what}");
        step(cluster)?;
    }
    Ok(())
}

fn step(cluster: &mut Cluster) -> anyhow::Result<()> {
    cluster.step();
    let failure = world(|world| world.failure.take()).or_else(super::take_panic);
    failure.map_or(Ok(()), |cause| Err(anyhow!(cause)))
}
