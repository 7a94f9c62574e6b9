//! One interactive transaction on one stream.

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use gmu_engine::limits::MAX_TRANSACTION_AGE;
use gmu_engine::{Attempt, Error, Key, Options, Session, Transaction, stored_bytes};
use gmu_host::Handle;
use gmu_host::security::Role;
use gmu_proto::v1::transact_request::Begin;
use gmu_proto::v1::{TransactRequest, TransactResponse};
use gmu_traces::Span;
use tokio::time::{Instant, timeout_at};
use tonic::{Status, Streaming};

use super::status::{denied, failed, failed_in};
use crate::front::{Admission, Failure, wire};

/// Dropping the stream, as happens when the client goes away, rolls the transaction back.
pub(super) fn responses(
    handle: Handle,
    admission: Admission,
    role: Role,
    requests: Streaming<TransactRequest>,
) -> BoxStream<'static, Result<TransactResponse, Status>> {
    let deadline = Instant::now() + MAX_TRANSACTION_AGE;
    let exchange =
        Exchange { handle, admission, role, requests, deadline, transaction: None, span: Span::current() };
    stream::try_unfold(Some(exchange), |exchange| async move {
        let Some(mut exchange) = exchange else { return Ok(None) };
        let span = exchange.span.clone();
        let response =
            span.cover(exchange.answer_next()).await.inspect_err(|status| span.fail(status.code()))?;
        Ok(response.map(|response| {
            let goes_on = !response.committed;
            (response, goes_on.then_some(exchange))
        }))
    })
    .boxed()
}

struct Exchange {
    handle: Handle,
    admission: Admission,
    role: Role,
    requests: Streaming<TransactRequest>,
    deadline: Instant,
    transaction: Option<Transaction<Handle>>,
    span: Span,
}

impl Exchange {
    async fn answer_next(&mut self) -> Result<Option<TransactResponse>, Status> {
        let next = timeout_at(self.deadline, self.requests.message()).await;
        let Some(mut request) = next.map_err(|_| failed(Error::TooOld))?? else { return Ok(None) };
        if !request.writes.is_empty() {
            self.role.require(Role::ReadWrite).map_err(denied)?;
        }
        let (began, name) = (Instant::now(), if request.commit.is_some() { "commit" } else { "read" });
        let put_bytes = request.writes.iter().flat_map(|write| &write.value).map(|value| value.len()).sum();
        let _turn = self.handle.services().turns.take(0, put_bytes).await.map_err(failed)?;
        let transaction = match (self.transaction.take(), request.begin.take()) {
            (None, begin) => {
                let mut options = options(begin.unwrap_or_default())?;
                // Otherwise it could reserve keys, and so hold up those who may write.
                options.read_only |= self.role == Role::ReadOnly;
                Transaction::begin(self.handle.clone(), options).await.map_err(failed)?
            }
            (Some(transaction), None) => transaction,
            (Some(_), Some(_)) => return Err(Failure::bad_request("only the first request may begin").into()),
        };
        let transaction = self.transaction.insert(transaction);
        let result = step(transaction, &self.admission, request).await;
        self.handle.services().metrics.observe(name, began.elapsed());
        match result {
            Ok(response) => {
                Ok(Some(TransactResponse { session: transaction.session().to_bytes(), ..response }))
            }
            Err(failure) => Err(failed_in(&transaction.session(), failure)),
        }
    }
}

async fn step(
    transaction: &mut Transaction<Handle>,
    admission: &Admission,
    request: TransactRequest,
) -> Result<TransactResponse, Failure> {
    for write in request.writes {
        let key = Key::new(&write.key)?;
        match write.value {
            Some(value) => transaction.put(key, wire::value(value, write.attributes)?)?,
            None => transaction.delete(key)?,
        }
    }
    let mut response = TransactResponse::default();
    if !request.reads.is_empty() {
        let keys = request.reads.iter().map(|key| Key::new(key)).collect::<Result<Vec<_>, _>>()?;
        let reads = transaction.get_many(&keys).await?;
        admission.add(stored_bytes(&reads))?;
        response.reads = wire::reads(reads);
    }
    if let Some(commit) = request.commit {
        let id = commit.id.map(wire::id).transpose()?;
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
