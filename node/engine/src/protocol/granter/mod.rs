//! The replica's side of *read leases*, which let a `fresh` transaction read from the cache.
//!
//! **The rule:** a replica neither proposes a stamp for a commit nor votes for it while another process, a
//! *leaseholder*, may still use a lease on a key that the commit writes.
//!
//! No commit is acknowledged without that vote, so a leased version is the latest. And the stamp is higher than any
//! value of the replica's counter that the leaseholder had seen, so the leased version fits all its snapshots.
//!
//! A lease on a key lasts until it is revoked. What runs out is the *term*, which all the leases of one leaseholder
//! share, and which the replica renews for as long as it gets answers. Say node 2 reads `x` from node 1:
//!
//! 1. The reply grants a lease. It carries 7, the number of the last revocation that node 1 has sent to node 2.
//! 2. A commit locks `x` on node 1, which sends revocation 8 and meanwhile syncs the commit's record.
//! 3. Node 2 drops the lease and confirms 8, and node 1 votes. Had the reply come only now, node 2 would see that 7 is
//!    below 8, and ignore the grant.
//! 4. Had node 2 been dead, node 1 would have voted at the end of the term. Later writes would not wait at all.
//! 5. Had the revocation been lost, the next renewal would tell node 2 that there has been an 8. Not knowing which keys
//!    that named, node 2 would drop all its leases from before it.
//!
//! No term outlasts the replica's own leases from its peers, so none is left when they go on without it. A replica that
//! takes part in a view change, or asks to be left out, first revokes all leases and waits for that as a commit does.

mod account;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::{CacheSettings, LeaseCounts};

use self::account::Account;
use super::locks::Locks;
use crate::ids::{Party, RunId, SubscriberId};
use crate::io::Outbox;
use crate::key::Key;
use crate::message::{Confirmation, Found, Message, Notice, Term, WantsLease};
use crate::pace::Pace;
use crate::reader::Replica;
use crate::sets::NodeSet;
use crate::time::Time;
use crate::version::Write;

/// All accounts together take at most this part of a cache's size.
const ROOM_DIVISOR: u64 = 8;
/// Leaseholders do not say what they evict. So while there is no room, the largest account is emptied this often.
const MAKE_ROOM_EVERY: Duration = Duration::from_secs(60);
/// How long a leaseholder goes without leases after it has kept a write waiting for half a term.
const BARRED_FOR: Duration = Duration::from_secs(5);
/// The silence after which an account is forgotten. Its term has long ended by then.
const FORGET_AFTER: Duration = Duration::from_secs(10);

pub(crate) struct Granter {
    replica: Arc<Replica>,
    pace: Pace,
    co_holders: NodeSet,
    /// By process, since a subscriber keeps its leases when it connects again.
    accounts: BTreeMap<RunId, Account>,
    subscribers: BTreeMap<SubscriberId, RunId>,
    /// One count serves all accounts, so that a leaseholder whose account was forgotten sees a gap.
    last_number: u64,
    is_enabled: bool,
    is_stopped: bool,
    max_bytes: usize,
    made_room_at: Time,
    counts: LeaseCounts,
}

impl Granter {
    /// `counts` are those of earlier epochs.
    pub fn new(replica: Arc<Replica>, counts: LeaseCounts, now: Time) -> Self {
        Self {
            pace: Pace::of(&replica.view.goal),
            co_holders: replica.co_holders(),
            replica,
            accounts: BTreeMap::new(),
            subscribers: BTreeMap::new(),
            last_number: 0,
            is_enabled: false,
            is_stopped: false,
            max_bytes: 0,
            made_room_at: now,
            counts,
        }
    }

    pub fn configure(&mut self, settings: &CacheSettings, out: &mut Outbox) {
        self.max_bytes = (settings.max_bytes / ROOM_DIVISOR) as usize;
        self.is_enabled = self.replica.view.has_leases(settings);
        if !self.is_enabled {
            self.end_where(|_| true, out);
        }
    }

    /// Revokes all leases, and grants no more.
    pub fn stop(&mut self, out: &mut Outbox) {
        self.is_stopped = true;
        self.end_where(|_| true, out);
    }

    /// Whether no leaseholder can be using a lease.
    pub fn is_clear(&self) -> bool {
        self.accounts.values().all(|account| account.len() == 0)
    }

    pub fn counts(&self) -> LeaseCounts {
        LeaseCounts { held: self.accounts.values().map(|account| account.len() as u64).sum(), ..self.counts }
    }

    pub fn on_ping(&mut self, id: SubscriberId, run: RunId) {
        self.subscribers.insert(id, run);
        // Any client can claim a storage node's run, which the view shows.
        if let Some(Account { party: Party::Subscriber(known), .. }) = self.accounts.get_mut(&run) {
            *known = id;
        }
    }

    pub fn forget(&mut self, id: SubscriberId) {
        self.subscribers.remove(&id);
    }

    /// Adds the leases that it can grant to the answer of a read.
    pub(super) fn grant<'a>(
        &mut self,
        party: Party,
        answers: impl Iterator<Item = (&'a Key, &'a WantsLease, &'a mut Found)>,
        locks: &Locks,
        out: &mut Outbox,
    ) {
        let Some(run) = self.leaseholder(party).filter(|_| self.is_enabled && !self.is_stopped) else {
            return;
        };
        let mut grantable = answers.filter(|(key, wish, found)| {
            let is_wanted = **wish == WantsLease::Yes || **wish == WantsLease::IfStill(found.version.id);
            // The answer may have been found a while ago, outside the node's lock.
            is_wanted
                && !locks.has_writer(key)
                && self.replica.shards[key.partition()].read().newest(key).id == found.version.id
        });
        let Some(first) = grantable.next() else { return };
        let (now, has_room) =
            (out.now, self.accounts.values().map(|it| it.bytes).sum::<usize>() < self.max_bytes);
        let account = self.accounts.entry(run).or_insert_with(|| {
            self.last_number += 1;
            Account::new(party, self.last_number, now)
        });
        if account.is_ending() || now < account.barred_until {
            return;
        }
        for (key, _, found) in std::iter::once(first).chain(grantable) {
            if has_room || account.holds(key) {
                account.grant(key);
                found.lease = Some(account.number);
                self.counts.granted += 1;
            }
        }
        self.renew_if_due(run, out);
        if !has_room && now - self.made_room_at >= MAKE_ROOM_EVERY {
            let largest = self.accounts.values().map(|account| account.bytes).max();
            self.end_where(|account| Some(account.bytes) == largest, out);
            self.made_room_at = now;
        }
    }

    /// Revokes the leases on the keys that a commit has locked for writing.
    pub fn revoke(&mut self, writes: &[Write], out: &mut Outbox) {
        let epoch = self.replica.epoch();
        for (&leaseholder, account) in self.accounts.iter_mut().filter(|(_, account)| !account.is_ending()) {
            let written = writes.iter().map(|(key, _)| key);
            let keys = Vec::from_iter(written.filter(|key| account.needs_revoking(key)).cloned());
            if !keys.is_empty() {
                self.last_number += 1;
                self.counts.revoked += keys.len() as u64;
                let (from, to) = (account.number, self.last_number);
                account.revoke(to, Some(keys.clone()), out.now);
                // Without a term, there is nothing to wait for.
                if account.until <= out.now {
                    account.settle(out.now);
                }
                out.send(
                    account.party,
                    Message::Notice(Notice { epoch, leaseholder, from, to, keys, term: None }),
                );
            }
        }
    }

    /// Whether a commit with these writes must still wait.
    pub fn holds_up(&self, writes: &[Write]) -> bool {
        self.accounts.values().any(|account| writes.iter().any(|(key, _)| account.holds(key)))
    }

    pub fn on_confirmation(&mut self, run: RunId, confirmation: Confirmation, out: &mut Outbox) {
        let Confirmation { epoch, heard, sent_at, used_at, wants_none, is_last } = confirmation;
        // One that has left the epoch cannot tell how late a stamp must be. Once sealed, this node needs none.
        let is_enough = epoch == self.replica.epoch() && (used_at.is_some() || out.epoch > epoch);
        let Some(account) = self.accounts.get_mut(&run).filter(|_| is_enough) else { return };
        self.replica.counter.raise(used_at.unwrap_or(0));
        if is_last {
            self.accounts.remove(&run);
            return;
        }
        account.confirmed = account.confirmed.max(heard);
        if account.leaseholders_time.is_none_or(|earlier| earlier < sent_at) {
            // The last renewal could give it no term, or only a short one.
            if account.leaseholders_time.is_none() || out.now - account.heard_at > self.pace.read_lease() / 2
            {
                account.renewed_at = Time::LONG_AGO;
            }
            (account.heard_at, account.leaseholders_time) = (out.now, Some(sent_at));
        }
        self.settle(run, out);
        if wants_none {
            self.end(run, out);
        }
        self.renew_if_due(run, out);
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        for run in Vec::from_iter(self.accounts.keys().copied()) {
            self.settle(run, out);
            self.renew_if_due(run, out);
        }
        let now = out.now;
        self.accounts.retain(|_, it| now - it.heard_at < FORGET_AFTER || now < it.barred_until);
    }

    fn leaseholder(&self, party: Party) -> Option<RunId> {
        match party {
            Party::Node(node) => self.replica.view.members.get(&node).map(|member| member.run),
            Party::Subscriber(id) => self.subscribers.get(&id).copied(),
        }
    }

    /// A leaseholder that is slow to confirm loses all its leases, so that it does not hold up one write after another.
    fn settle(&mut self, run: RunId, out: &mut Outbox) {
        let account = self.accounts.get_mut(&run).expect("the caller found it");
        if account.settle(out.now) > self.pace.read_lease() / 2 && account.barred_until <= out.now {
            account.barred_until = out.now + BARRED_FOR;
            self.counts.late_leaseholders += 1;
            self.end(run, out);
        }
    }

    fn end_where(&mut self, matches: impl Fn(&Account) -> bool, out: &mut Outbox) {
        let runs = Vec::from_iter(self.accounts.iter().filter(|(_, it)| matches(it)).map(|(&run, _)| run));
        runs.into_iter().for_each(|run| self.end(run, out));
    }

    /// Revokes all of one leaseholder's leases, by making a gap in its numbers.
    fn end(&mut self, run: RunId, out: &mut Outbox) {
        let account = self.accounts.get_mut(&run).expect("the caller found it");
        if account.len() > 0 && !account.is_ending() {
            self.last_number += 1;
            account.revoke(self.last_number, None, out.now);
            self.renew(run, out);
            self.settle(run, out);
        }
    }

    fn renew_if_due(&mut self, run: RunId, out: &mut Outbox) {
        let account = &self.accounts[&run];
        if account.len() > 0 && out.now - account.renewed_at >= self.pace.heartbeat() {
            self.renew(run, out);
        }
    }

    /// A renewal also makes up for any revocation that was lost.
    fn renew(&mut self, leaseholder: RunId, out: &mut Outbox) {
        let account = self.accounts.get_mut(&leaseholder).expect("the caller found it");
        let until = self.replica.leased_until(self.co_holders).min(account.heard_at + self.pace.read_lease());
        let term =
            account.leaseholders_time.filter(|_| !account.is_ending() && out.now < until).map(|theirs| {
                account.until = account.until.max(until);
                // Any stamp that is proposed after the term is above this ceiling.
                let ceiling = self.replica.counter.timely(until).unwrap_or(u64::MAX);
                Term { until: until.translate(account.heard_at, theirs), ceiling }
            });
        account.renewed_at = out.now;
        let (epoch, number) = (self.replica.epoch(), account.number);
        let notice = Notice { epoch, leaseholder, from: number, to: number, keys: Vec::new(), term };
        out.send(account.party, Message::Notice(notice));
    }
}
