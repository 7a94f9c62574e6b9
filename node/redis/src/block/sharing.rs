//! Runs a block in a round: one transaction with other requests, here or at its key's home.
//! [`gmu_engine::Rounds`] has the rule.
//!
//! A round publishes nothing. It gives a block's messages back after the replies, and the client's own node sends them.
//! So they leave once, in their connection's order, and also if the home dies after the commit.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use gmu_engine::limits::{LARGE_BYTES, SIMPLE_BYTES};
use gmu_engine::{Candidate, Commands, Databases, Host, Key, RoundResult, Stored, Transaction, Work};
use gmu_host::Handle;
use gmu_host::security::{Grant, Role};
use tokio::time::Instant;

use super::{Block, COMMIT_TIME};
use crate::Server;
use crate::commands::{Access, Call};
use crate::db::{Client, Db};
use crate::fault::CommandResult;
use crate::limits::ANSWER_WITHIN;
use crate::outgoing::Outgoing;
use crate::reply::{Reply, RespVersion};

/// A script that waits for longer in a round is taken out.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A bundle names a client's settings by their places in these lists, which may only grow at the end.
const ROLES: [Role; 3] = [Role::ReadOnly, Role::ReadWrite, Role::Admin];
const RESP_VERSIONS: [RespVersion; 2] = [RespVersion::Resp2, RespVersion::Resp3];

impl Block<'_> {
    /// None if it cannot write, and so has nothing to gain, or if it needs its connection, as a WATCH does.
    pub(super) fn candidate(&self, server: &Server, client: &Client) -> Option<Candidate> {
        let is_fit = |call: &Call| {
            call.may_share()
                || call.command.access == Access::Inform && !matches!(call.name(), "select" | "info")
        };
        let (first, bytes) = (self.calls.first()?, self.bytes());
        let may_share = self.calls.iter().any(Call::may_write)
            && self.watched.is_none_or(|watched| watched.bytes() == 0 && !watched.is_spoiled)
            && self.calls.iter().all(is_fit)
            && bytes <= LARGE_BYTES;
        let key =
            self.calls.iter().filter(|_| may_share).flat_map(|call| call.keys(client.database)).next()?;
        let is_simple = self.calls.len() == 1 && first.has_one_key() && bytes <= SIMPLE_BYTES;
        let now = server.handle.now();
        Some(Candidate::new(key, is_simple, now + (ANSWER_WITHIN - COMMIT_TIME), now + ANSWER_WITHIN))
    }

    /// None if nothing has committed, and the block must run alone.
    pub(super) async fn share(
        &self,
        candidate: &mut Candidate,
        server: &Server,
        client: &mut Client,
    ) -> CommandResult<Option<Vec<Reply>>> {
        // A client that may only read must not hold up those who write.
        let Ok(Grant { role: role @ (Role::ReadWrite | Role::Admin), databases, is_user }) =
            client.grant(server)
        else {
            return Ok(None);
        };
        if client
            .tracking
            .as_ref()
            .is_some_and(|tracking| tracking.is_concerned_by(self.calls, client.database))
        {
            return Ok(None);
        }
        let (role, resp_version) = (place_in(&ROLES, role), place_in(&RESP_VERSIONS, client.resp_version));
        let (database, [low, high]) = (client.database, databases.0.to_le_bytes());
        let settings = [role, resp_version, database.number(), is_user.into(), low, high];
        let work = || {
            let words = self.calls.iter().map(|call| call.words.clone()).collect();
            Work::Commands(Commands { words, reads: self.keys_read(database), settings })
        };
        Ok(match candidate.share(&server.handle, work, &mut client.session).await? {
            Some(RoundResult::Replies(mut replies)) => {
                if let Some(messages) = replies.get(self.calls.len()) {
                    Outgoing::decode(messages).send(&server.handle.services().bus);
                }
                replies.truncate(self.calls.len());
                Some(replies.into_iter().map(Reply::Encoded).collect())
            }
            _ => None,
        })
    }
}

fn place_in<T: PartialEq>(list: &[T], wanted: T) -> u8 {
    list.iter().position(|item| *item == wanted).expect("the list is complete") as u8
}

/// From now on this node's rounds can run commands.
pub fn serve_rounds(server: &Arc<Server>) {
    let shared = server.clone();
    server.handle.attach_command_runner(Box::new(move |commands, tx, scripts| {
        Box::pin(take_turn(shared.clone(), commands, tx, scripts))
    }));
}

async fn take_turn(
    server: Arc<Server>,
    commands: &Commands,
    tx: Transaction<Handle>,
    scripts: &mut Vec<(Key, Stored)>,
) -> (Transaction<Handle>, Option<Vec<Bytes>>) {
    let Some(client) = client_with(commands.settings) else { return (tx, None) };
    let mut db =
        Db { scripts: std::mem::take(scripts), ..Db::new(tx, client, server, Instant::now() + LONGEST_WAIT) };
    let replies = run_calls(commands, &mut db).await;
    *scripts = db.scripts;
    (db.tx, replies)
}

fn client_with([role, resp_version, database, is_user, low, high]: [u8; 6]) -> Option<Client> {
    let (role, databases) = (*ROLES.get(usize::from(role))?, Databases(u16::from_le_bytes([low, high])));
    Some(Client {
        vouched_grant: Some(Grant { role, databases, is_user: is_user != 0 }),
        resp_version: *RESP_VERSIONS.get(usize::from(resp_version))?,
        database: database.try_into().ok()?,
        ..Client::default()
    })
}

async fn run_calls(commands: &Commands, db: &mut Db) -> Option<Vec<Bytes>> {
    let (mut replies, mut bytes) = (Vec::with_capacity(commands.words.len()), 0);
    for words in &commands.words {
        let reply = Call::new(words.clone()).ok()?.reply(db).await.ok()?;
        bytes += reply.size();
        if bytes + db.outgoing.bytes() > LARGE_BYTES {
            return None;
        }
        let mut encoded = BytesMut::with_capacity(reply.size());
        reply.encode(db.client.resp_version, &mut encoded);
        replies.push(encoded.freeze());
    }
    replies.extend(std::mem::take(&mut db.outgoing).encode());
    Some(replies)
}
