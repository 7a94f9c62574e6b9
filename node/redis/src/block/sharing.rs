//! Runs a block in one transaction with others that want the same hot key. [`gmu_engine::HotKeys`] has the rule.

use std::sync::Arc;

use gmu_engine::{Error, Host, Key, RoundEnd};
use tokio::time::{Instant, timeout_at};

use super::{Block, COMMIT_TIME};
use crate::Server;
use crate::commands::{Access, Call, find_scripts};
use crate::db::{Client, Db};
use crate::fault::CommandResult;
use crate::quota::MemoryQuota;
use crate::reply::Reply;

/// After this many rounds that did not commit, a block runs alone, where its age makes it win in the end.
const MOST_ROUNDS: usize = 3;

impl Block<'_> {
    /// A WATCH compares versions, which a round's writes share. A block that cannot write has no conflict to avoid.
    pub(super) fn may_share(&self) -> bool {
        let is_fit =
            |call: &Call| !matches!(call.command.access, Access::Watch | Access::List | Access::Sweep);
        self.watched.is_none_or(|watched| watched.bytes() == 0 && !watched.is_spoiled)
            && self.calls.iter().all(is_fit)
            && self.calls.iter().any(Call::may_write)
    }

    /// Its first key, if that is hot. A traced block keeps a transaction of its own, so that its spans are whole.
    pub(super) fn hot_key(&self, server: &Server) -> Option<Key> {
        if server.hot_keys.is_empty() || server.handle.trace().is_some() {
            return None;
        }
        self.first_key().filter(|key| server.hot_keys.is_hot(key))
    }

    /// For a block that has met a conflict.
    pub(super) fn heat(&self, server: &Server) {
        if let Some(queue) = self.first_key().and_then(|key| server.hot_keys.heat(&server.handle, &key)) {
            tokio::spawn(queue);
        }
    }

    fn first_key(&self) -> Option<Key> {
        self.calls.iter().flat_map(Call::keys).next()
    }

    /// None if nothing has committed, and the block must run alone.
    pub(super) async fn run_shared(
        &self,
        key: &Key,
        server: &Arc<Server>,
        client: &mut Client,
        quota: &mut MemoryQuota,
        deadline: Instant,
    ) -> CommandResult<Option<Vec<Reply>>> {
        let last_start = deadline - COMMIT_TIME;
        // Beforehand, since the whole round would wait for them.
        let scripts = timeout_at(last_start, find_scripts(self.calls, server, client)).await;
        let scripts = scripts.map_err(|_| Error::Timeout)?;
        for _ in 0..MOST_ROUNDS {
            let turn = timeout_at(last_start, server.hot_keys.await_turn(key, client.session.clone())).await;
            let Some((tx, turn)) = turn.map_err(|_| Error::Timeout)? else { break };
            let mut db = Db { scripts: scripts.clone(), ..self.db(tx, server, client, deadline) };
            let execute = async {
                db.tx.get_many(&self.keys_read()).await?;
                self.execute(&mut db, quota).await
            };
            let Ok(Ok(replies)) = timeout_at(last_start, execute).await else { break };
            let Db { tx, client: mut changed, wrote, .. } = db;
            match timeout_at(deadline, turn.finish(tx)).await.unwrap_or(RoundEnd::Unknown) {
                RoundEnd::Committed(session) => {
                    changed.session.merge(&session);
                    *client = changed;
                    return Ok(Some(replies));
                }
                RoundEnd::Again => {}
                RoundEnd::Unknown if wrote => return Err(Error::Unknown.into()),
                RoundEnd::Unknown | RoundEnd::Alone => break,
            }
        }
        Ok(None)
    }
}
