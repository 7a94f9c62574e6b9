//! Runs the requests that are whole in one message.

use std::time::Instant;

use gmu_collections::form::Netstrings;
use gmu_engine::{Conditional, Error, Freshness, Operation, Outcome, Session, TransactionId, stored_bytes};
use gmu_host::Handle;
use gmu_host::security::{Denial, Role};
use gmu_proto::v1;

use super::{Admission, Failure, check_collections_allowed, wire};

/// What a request says besides its keys.
pub(crate) struct OneShot {
    pub handle: Handle,
    pub admission: Admission,
    pub freshness: Freshness,
    pub id: Option<TransactionId>,
    /// Goes back to the client after a failure too.
    pub session: Session,
}

impl OneShot {
    /// Leaves the response's session empty.
    pub async fn run(&mut self, conditional: Conditional) -> Result<v1::TxnResponse, Failure> {
        if conditional.writes_collection() {
            check_collections_allowed(&self.handle)?;
        }
        let (began, name) = (Instant::now(), name_of(&conditional));
        let gets = (count_gets(&conditional.then), count_gets(&conditional.otherwise));
        let _turn = self.handle.services().turns.take(0, put_bytes(&conditional)).await?;
        let result = conditional
            .run_through(&self.handle, &Netstrings, self.freshness, &mut self.session, self.id.as_ref())
            .await;
        self.handle.services().metrics.observe(name, began.elapsed());
        let executed = result?;
        let admitted = self.admission.add(stored_bytes(&executed.reads));
        // A commit is never reported as a failure, so its answer goes out even if the node is busy.
        if executed.version.is_none() && !executed.replayed {
            admitted?;
        }
        Ok(v1::TxnResponse {
            succeeded: executed.succeeded,
            reads_lost: executed.reads.len() != if executed.succeeded { gets.0 } else { gets.1 },
            reads: wire::reads(executed.reads),
            version: executed.version.map(|version| version.0),
            replayed: executed.replayed,
            session: Vec::new(),
        })
    }

    pub async fn look_up(&mut self, id: &TransactionId) -> Result<Outcome, Error> {
        let began = Instant::now();
        let outcome = gmu_engine::look_up(&self.handle, id, &mut self.session).await;
        self.handle.services().metrics.observe("look_up", began.elapsed());
        outcome
    }
}

/// A write in the branch that does not run counts too.
pub(crate) fn permitted(conditional: Conditional, role: Role) -> Result<Conditional, Denial> {
    role.require(if conditional.writes() { Role::ReadWrite } else { Role::ReadOnly }).map(|()| conditional)
}

/// A transaction without conditions.
pub(crate) fn plain(then: Vec<Operation>) -> Conditional {
    Conditional { conditions: Vec::new(), then, otherwise: Vec::new() }
}

/// The latency histogram's label follows what a request does, whichever call carried it.
fn name_of(conditional: &Conditional) -> &'static str {
    match &conditional.then[..] {
        _ if !conditional.conditions.is_empty() => "txn",
        [Operation::Get(_)] => "get",
        [Operation::Put(..)] => "put",
        [Operation::Delete(_)] => "delete",
        then if count_gets(then) == then.len() => "multi_get",
        _ => "txn",
    }
}

fn put_bytes(conditional: &Conditional) -> usize {
    let bytes = |operation: &Operation| match operation {
        Operation::Put(_, value) | Operation::Append(_, value) => value.bytes.len(),
        Operation::Get(_) | Operation::Delete(_) => 0,
    };
    conditional.then.iter().chain(&conditional.otherwise).map(bytes).sum()
}

fn count_gets(branch: &[Operation]) -> usize {
    branch.iter().filter(|operation| matches!(operation, Operation::Get(_))).count()
}
