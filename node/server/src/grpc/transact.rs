//! Interactive transactions on one stream: as a rule one, and several in turn if the client asks.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use gmu_collections::form::Netstrings;
use gmu_engine::limits::MAX_TRANSACTION_AGE;
use gmu_engine::{Attempt, Error, Options, Session, Transaction, stored_bytes};
use gmu_host::Handle;
use gmu_host::listen::BODY_TIMEOUT;
use gmu_host::security::Role;
use gmu_proto::v1::transact_request::Begin;
use gmu_proto::v1::{TransactRequest, TransactResponse};
use gmu_traces::Span;
use tokio::time::{Instant, timeout_at};
use tonic::{Status, Streaming};

use super::status::{denied, failed, failed_in};
use crate::front::{Admission, Caller, Failure, check_collections_allowed, wire};

/// A stream stays open after a commit only while it is this young, and then waits as long again. The bounds that its
/// call got at the start therefore hold for its last transaction too: the time to arrive, the role and the memory.
const KEPT_FOR: Duration = Duration::from_secs(1);
const KEPT_UP_TO_BYTES: usize = 16 << 10;

const _: () = assert!(2 * KEPT_FOR.as_secs() + MAX_TRANSACTION_AGE.as_secs() <= BODY_TIMEOUT.as_secs());

/// Dropping the stream, as happens when the client goes away, rolls the transaction back.
pub(super) fn responses(
    handle: Handle,
    admission: Admission,
    caller: Caller,
    requests: Streaming<TransactRequest>,
) -> BoxStream<'static, Result<TransactResponse, Status>> {
    let (opened_at, span) = (Instant::now(), Span::current());
    let (deadline, stage) = (opened_at + MAX_TRANSACTION_AGE, Stage::Opened);
    let exchange = Exchange { handle, admission, caller, requests, opened_at, deadline, stage, span };
    stream::try_unfold(Some(exchange), |exchange| async move {
        let Some(mut exchange) = exchange else { return Ok(None) };
        let span = exchange.span.clone();
        let response =
            span.cover(exchange.answer_next()).await.inspect_err(|status| span.fail(status.code()))?;
        Ok(response.map(|response| {
            let goes_on = !response.committed || response.stays_open;
            (response, goes_on.then_some(exchange))
        }))
    })
    .boxed()
}

struct Exchange {
    handle: Handle,
    admission: Admission,
    caller: Caller,
    requests: Streaming<TransactRequest>,
    opened_at: Instant,
    /// For the next request.
    deadline: Instant,
    stage: Stage,
    span: Span,
}

enum Stage {
    Opened,
    Running {
        transaction: Box<Transaction<Handle>>,
        keep_open: bool,
    },
    /// Its last transaction has committed.
    Kept,
}

impl Exchange {
    async fn answer_next(&mut self) -> Result<Option<TransactResponse>, Status> {
        let next = timeout_at(self.deadline, self.requests.message()).await;
        let next = match self.stage {
            Stage::Kept => next.unwrap_or(Ok(None)),
            _ => next.map_err(|_| failed(Error::TooOld))?,
        };
        let Some(mut request) = next? else { return Ok(None) };
        if !request.writes.is_empty() {
            self.caller.role.require(Role::ReadWrite).map_err(denied)?;
        }
        let (began, name) = (Instant::now(), if request.commit.is_some() { "commit" } else { "read" });
        let put_bytes = request.writes.iter().flat_map(|write| &write.value).map(|value| value.len()).sum();
        let _turn = self.handle.services().turns.take(0, put_bytes).await.map_err(failed)?;
        let stage = std::mem::replace(&mut self.stage, Stage::Kept);
        let (mut transaction, keep_open) = match (stage, request.begin.take()) {
            (Stage::Running { transaction, keep_open }, None) => (transaction, keep_open),
            (Stage::Running { .. }, Some(_)) => {
                return Err(Failure::bad_request("only the first request may begin").into());
            }
            (Stage::Opened | Stage::Kept, begin) => self.begin(begin.unwrap_or_default()).await?,
        };
        let result = step(&self.handle, &mut transaction, &self.admission, self.caller, request).await;
        self.handle.services().metrics.observe(name, began.elapsed());
        let response = result.map_err(|failure| failed_in(&transaction.session(), failure))?;
        let (session, stays_open) =
            (transaction.session().to_bytes(), response.committed && keep_open && self.may_stay());
        if response.committed {
            self.deadline = Instant::now() + KEPT_FOR;
        } else {
            self.stage = Stage::Running { transaction, keep_open };
        }
        Ok(Some(TransactResponse { session, stays_open, ..response }))
    }

    async fn begin(&mut self, begin: Begin) -> Result<(Box<Transaction<Handle>>, bool), Status> {
        let (keep_open, mut options) = (begin.keep_open, options(begin)?);
        // Otherwise it could reserve keys, and so hold up those who may write.
        options.read_only |= self.caller.role == Role::ReadOnly;
        self.deadline = Instant::now().min(self.opened_at + 2 * KEPT_FOR) + MAX_TRANSACTION_AGE;
        let transaction = Transaction::begin(self.handle.clone(), options).await.map_err(failed)?;
        Ok((Box::new(transaction), keep_open))
    }

    /// A call is one span, so on a node that exports traces each transaction needs a call of its own.
    fn may_stay(&self) -> bool {
        self.opened_at.elapsed() < KEPT_FOR
            && self.admission.used_bytes() <= KEPT_UP_TO_BYTES
            && !self.span.is_exported()
    }
}

async fn step(
    handle: &Handle,
    transaction: &mut Transaction<Handle>,
    admission: &Admission,
    caller: Caller,
    request: TransactRequest,
) -> Result<TransactResponse, Failure> {
    for write in request.writes {
        let key = caller.key(&write.key)?;
        match write.value {
            Some(value) => {
                let value = wire::value(value, write.attributes)?;
                if value.kind.is_header() {
                    check_collections_allowed(handle)?;
                }
                transaction.put_through(&Netstrings, key, value).await?
            }
            None => transaction.delete(key)?,
        }
    }
    let mut response = TransactResponse::default();
    if !request.reads.is_empty() {
        let keys = request.reads.iter().map(|key| caller.key(key)).collect::<Result<Vec<_>, _>>()?;
        let reads = transaction.get_through(&Netstrings, &keys).await?;
        admission.add(stored_bytes(&reads))?;
        response.reads = wire::reads(reads);
    }
    if let Some(commit) = request.commit {
        let id = commit.id.map(|id| wire::id(id, caller)).transpose()?;
        response.version = transaction.commit(id.as_ref()).await?.map(|version| version.0);
        response.committed = true;
    }
    Ok(response)
}

fn options(begin: Begin) -> Result<Options, Failure> {
    Ok(Options {
        freshness: wire::freshness(begin.freshness)?,
        session: Session::from_bytes(&begin.session)?,
        read_only: begin.read_only,
        attempt: Attempt { number: begin.retries, first_began_unix_micros: begin.first_began_unix_micros },
    })
}
