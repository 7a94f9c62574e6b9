//! The calls of `gmu.v1.Store`.

use futures::stream::BoxStream;
use gmu_engine::{Conditional, Operation, Outcome, Session};
use gmu_host::Handle;
use gmu_proto::v1;
use gmu_proto::v1::store_server;
use tonic::{Request, Response, Status, Streaming};

use super::status::{denied, failed, failed_in};
use super::{scan, transact, watch};
use crate::front::one_shot::{OneShot, permitted, plain};
use crate::front::{Admission, Caller, Failure, wire};
use crate::watches::Watches;

const FRESH: i32 = v1::Freshness::Fresh as i32;

type Answer<T> = Result<Response<T>, Status>;

pub(super) struct Store(pub Handle, pub Watches);

impl Store {
    fn one_shot(
        &self,
        (admission, caller): (Admission, Caller),
        freshness: i32,
        id: Option<v1::TransactionId>,
        session: &[u8],
    ) -> Result<OneShot, Failure> {
        Ok(OneShot {
            handle: self.0.clone(),
            admission,
            freshness: wire::freshness(freshness)?,
            id: id.map(|id| wire::id(id, caller)).transpose()?,
            session: Session::from_bytes(session)?,
        })
    }
}

#[tonic::async_trait]
impl store_server::Store for Store {
    type TransactStream = BoxStream<'static, Result<v1::TransactResponse, Status>>;
    type ScanStream = BoxStream<'static, Result<v1::ScanResponse, Status>>;
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;

    async fn get(&self, request: Request<v1::GetRequest>) -> Answer<v1::GetResponse> {
        let (admission, caller, v1::GetRequest { key, freshness, session }) = open(request);
        let get = plain(vec![Operation::Get(caller.key(&key).map_err(failed)?)]);
        let mut done = run(self.one_shot((admission, caller), freshness, None, &session)?, get).await?;
        let stored = done.reads.pop().and_then(|read| read.stored);
        Ok(Response::new(v1::GetResponse { stored, session: done.session }))
    }

    async fn multi_get(&self, request: Request<v1::MultiGetRequest>) -> Answer<v1::MultiGetResponse> {
        let (admission, caller, v1::MultiGetRequest { keys, freshness, session }) = open(request);
        let gets = keys.iter().map(|key| caller.key(key).map(Operation::Get)).collect::<Result<_, _>>();
        let done =
            run(self.one_shot((admission, caller), freshness, None, &session)?, plain(gets.map_err(failed)?))
                .await?;
        Ok(Response::new(v1::MultiGetResponse { reads: done.reads, session: done.session }))
    }

    async fn put(&self, request: Request<v1::PutRequest>) -> Answer<v1::PutResponse> {
        let (admission, caller, v1::PutRequest { key, value, id, session, attributes }) = open(request);
        let put =
            plain(vec![Operation::Put(caller.key(&key).map_err(failed)?, wire::value(value, attributes)?)]);
        let v1::TxnResponse { version, replayed, session, .. } =
            run(self.one_shot((admission, caller), FRESH, id, &session)?, put).await?;
        Ok(Response::new(v1::PutResponse { version: version.unwrap_or_default(), replayed, session }))
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Answer<v1::DeleteResponse> {
        let (admission, caller, v1::DeleteRequest { key, id, session }) = open(request);
        let delete = plain(vec![Operation::Delete(caller.key(&key).map_err(failed)?)]);
        let done = run(self.one_shot((admission, caller), FRESH, id, &session)?, delete).await?;
        Ok(Response::new(v1::DeleteResponse { replayed: done.replayed, session: done.session }))
    }

    async fn txn(&self, request: Request<v1::TxnRequest>) -> Answer<v1::TxnResponse> {
        let (admission, caller, mut request) = open(request);
        let one_shot =
            self.one_shot((admission, caller), request.freshness, request.id.take(), &request.session)?;
        run(one_shot, permitted(wire::conditional(request, caller)?, caller.role).map_err(denied)?)
            .await
            .map(Response::new)
    }

    async fn transact(
        &self,
        request: Request<Streaming<v1::TransactRequest>>,
    ) -> Answer<Self::TransactStream> {
        let (admission, caller, requests) = open(request);
        Ok(Response::new(transact::responses(self.0.clone(), admission, caller, requests)))
    }

    async fn scan(&self, request: Request<v1::ScanRequest>) -> Answer<Self::ScanStream> {
        let database = Caller::of(request.extensions()).database;
        Ok(Response::new(scan::pages(self.0.clone(), database, request.into_inner()).await?))
    }

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Answer<Self::WatchStream> {
        watch::responses(&self.1, Caller::of(request.extensions()).database, request.into_inner())
            .await
            .map(Response::new)
    }

    async fn look_up(&self, request: Request<v1::LookUpRequest>) -> Answer<v1::LookUpResponse> {
        let (admission, caller, v1::LookUpRequest { id, session }) = open(request);
        let mut one_shot = self.one_shot((admission, caller), FRESH, None, &session)?;
        let (committed, version) = match one_shot.look_up(&wire::id(id.unwrap_or_default(), caller)?).await {
            Ok(Outcome::Committed(version)) => (true, version.0),
            Ok(Outcome::NotCommitted) => (false, 0),
            Err(error) => return Err(failed_in(&one_shot.session, error)),
        };
        Ok(Response::new(v1::LookUpResponse { committed, version, session: one_shot.session.to_bytes() }))
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        Ok(Response::new(v1::StatusResponse { json: serde_json::json!(self.0.status()).to_string() }))
    }

    async fn top(&self, _: Request<v1::TopRequest>) -> Answer<v1::TopResponse> {
        let top = gmu_cluster::bus::top(&self.0).await;
        Ok(Response::new(v1::TopResponse { json: serde_json::json!(top).to_string() }))
    }
}

fn open<T>(request: Request<T>) -> (Admission, Caller, T) {
    let (_, mut extensions, message) = request.into_parts();
    let admission = extensions.remove().expect("every call of the store passes through `admitted::admit`");
    (admission, Caller::of(&extensions), message)
}

async fn run(mut one_shot: OneShot, conditional: Conditional) -> Result<v1::TxnResponse, Status> {
    match one_shot.run(conditional).await {
        Ok(response) => Ok(v1::TxnResponse { session: one_shot.session.to_bytes(), ..response }),
        Err(error) => Err(failed_in(&one_shot.session, error)),
    }
}
