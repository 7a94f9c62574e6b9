//! Keeps the clients and a watcher at work. Each stays with a member for a few requests, or until that member dies.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use gmu_engine::{Cursor, Error, Filter, Follower};
use gmu_host::Handle;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::client::Client;
use super::cluster::{Cluster, one_of};
use super::counter;
use super::history::CHECKED;
use super::world::{up_to, world};

#[derive(Clone)]
enum Job {
    Transact(Client),
    Count,
    /// With the place in the change feed that it has reached.
    Watch(Arc<Mutex<Option<Cursor>>>),
}

pub struct Load(Vec<(Job, Option<JoinHandle<()>>)>);

impl Load {
    pub fn new(clients: &[Client]) -> Self {
        let others = [Job::Count, Job::Count, Job::Watch(Arc::default())];
        Self(clients.iter().cloned().map(Job::Transact).chain(others).map(|job| (job, None)).collect())
    }

    pub fn is_idle(&self) -> bool {
        self.0.iter().all(|(_, task)| task.as_ref().is_none_or(JoinHandle::is_finished))
    }

    /// Gives each idle job to a member.
    pub fn step(&mut self, cluster: &Cluster) {
        for (job, task) in
            self.0.iter_mut().filter(|(_, task)| task.as_ref().is_none_or(JoinHandle::is_finished))
        {
            let process = cluster.processes.get(&one_of(&cluster.members()));
            *task = process.map(|process| process.spawn(job.clone().visit(process.handle.clone())));
        }
    }
}

impl Job {
    fn visit(self, host: Handle) -> BoxFuture<'static, ()> {
        async move {
            for _ in 0..fastrand::usize(1..8) {
                let outcome = match &self {
                    Self::Transact(client) => client.transact(&host).await,
                    Self::Count => counter::increment(&host).await,
                    Self::Watch(cursor) => watch(&host, cursor).await,
                };
                if let Err(error @ (Error::BadSession | Error::BadCursor)) = &outcome {
                    world(|world| world.fail(format!("a sound request was refused: {error}")));
                }
                sleep(up_to(80)).await;
                if outcome.is_err() {
                    return;
                }
            }
        }
        .boxed()
    }
}

/// Starts again if its cursor has become too old.
async fn watch(host: &Handle, cursor: &Mutex<Option<Cursor>>) -> Result<(), Error> {
    let (filter, known) = (Filter::prefixes([CHECKED.into()]), *cursor.lock());
    let Some(known) = known else {
        let follower = Follower::from_now(host.clone(), filter).await?;
        *cursor.lock() = Some(follower.cursor());
        world(|world| world.history.replays.push(Vec::new()));
        return Ok(());
    };
    let stretch =
        Follower::from_cursor(host.clone(), filter, known).next(up_to(100)).await.inspect_err(|error| {
            if *error == Error::CursorTooOld {
                *cursor.lock() = None;
            }
        })?;
    *cursor.lock() = Some(stretch.cursor);
    for step in stretch.steps {
        world(|world| {
            world.count("commits watched");
            let edits = step.edits.into_iter().map(|edit| (edit.key, edit.version));
            world.history.replays.last_mut().unwrap().push(edits.collect());
        });
    }
    Ok(())
}
