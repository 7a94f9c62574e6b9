//! The calls that take one request each.

use std::fmt::Display;

use gmu_proto::v1;

use crate::{
    Attributes, Client, Conditional, Error, ErrorKind, Executed, NodeStatus, Operation, Outcome, Stored,
    TransactionId, Version, connection::Stub, size,
};

impl Client {
    /// Reads one key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Stored>, Error> {
        Ok(self.get_many([key]).await?.pop().flatten())
    }

    /// Reads several keys from one snapshot, and returns them in order.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Stored>>, Error> {
        let keys = size::checked_keys(self.database, keys)?;
        if let Some(values) = self.read_once(&keys).await {
            return Ok(values);
        }
        let keys = keys.iter().map(|key| key.as_bytes().into()).collect();
        let request = v1::MultiGetRequest { keys, freshness: self.wire_freshness(), session: Vec::new() };
        size::check_request(&request, request.keys.len())?;
        let get = |mut stub: Stub| {
            let request = v1::MultiGetRequest { session: self.session.to_bytes(), ..request.clone() };
            async move { stub.multi_get(request).await }
        };
        let response = self.repeat(get).await?;
        self.session.merge(&response.session);
        Ok(Stored::from_reads(response.reads))
    }

    /// Writes one key, and returns its new version.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Version, Error> {
        self.put_with(key, value, Attributes::default()).await
    }

    /// Writes one key with an expiry or a type, and returns its new version.
    pub async fn put_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        attributes: Attributes,
    ) -> Result<Version, Error> {
        size::check_value(value.as_ref())?;
        let executed =
            self.run(Conditional::new().then([Operation::put_with(key, value, attributes)])).await?;
        executed.version.ok_or_else(|| not_understood("a put has no version"))
    }

    /// Deletes one key, whether or not it exists.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.run(Conditional::new().then([Operation::delete(key)])).await.map(drop)
    }

    /// Tests the conditions and runs one branch, atomically and at most once.
    pub async fn run(&self, conditional: Conditional) -> Result<Executed, Error> {
        let v1::TxnRequest { conditions, then, otherwise, id, .. } = &conditional.0;
        size::check_request(&conditional.0, conditions.len() + then.len() + otherwise.len())?;
        let response = match (id, conditional.first_key_written()) {
            (Some(id), _) => self.commit_once(&conditional.0, &TransactionId(id.clone())).await,
            (None, None) => self.repeat(|stub| self.send_txn(stub, &conditional.0, None)).await,
            (None, Some(near)) => {
                let mut name = self.names.take();
                let result = self.commit_once(&conditional.0, &name.next_id(near)).await;
                if !result.as_ref().is_err_and(Error::in_doubt) {
                    self.names.give_back(name);
                }
                result
            }
        }?;
        self.session.merge(&response.session);
        Ok(Executed::from_wire(&conditional.0, response))
    }

    /// Finds out whether a transaction committed, within ten minutes of it. The answer is final: if it has
    /// not, it never will.
    pub async fn look_up(&self, id: &TransactionId) -> Result<Outcome, Error> {
        let look_up = |mut stub: Stub| {
            let request = v1::LookUpRequest { id: Some(id.0.clone()), session: self.session.to_bytes() };
            async move { stub.look_up(request).await }
        };
        let v1::LookUpResponse { committed, version, session } = self.repeat(look_up).await?;
        self.session.merge(&session);
        Ok(if committed { Outcome::Committed(Version(version)) } else { Outcome::NotCommitted })
    }

    /// Describes the node that the client is connected to, and the cluster as that node sees it.
    #[doc(hidden)] // For gmu's own commands: the fields change between releases.
    pub async fn status(&self) -> Result<NodeStatus, Error> {
        let response = self.repeat(|mut stub| async move { stub.status(v1::StatusRequest {}).await }).await?;
        serde_json::from_str(&response.json).map_err(not_understood)
    }

    /// Names the keys that are used most in the cluster.
    #[doc(hidden)] // As above.
    pub async fn top(&self) -> Result<gmu_intent::Top, Error> {
        let response = self.repeat(|mut stub| async move { stub.top(v1::TopRequest {}).await }).await?;
        serde_json::from_str(&response.json).map_err(not_understood)
    }

    /// Repeats the request under one id. Once a try is in doubt, no later failure says anything about it.
    async fn commit_once(
        &self,
        request: &v1::TxnRequest,
        id: &TransactionId,
    ) -> Result<v1::TxnResponse, Error> {
        let send = |stub| self.send_txn(stub, request, Some(id));
        let (mut retries, mut in_doubt) = (self.retries(), false);
        let failure = loop {
            let error = match self.call(retries.deadline(), send).await {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            in_doubt |= error.in_doubt();
            if let Err(failure) = retries.after(error).await {
                break failure;
            }
        };
        if !in_doubt {
            return Err(failure);
        }
        match self.look_up(id).await.map_err(|error| error.into_unknown(id))? {
            Outcome::NotCommitted => Err(failure),
            // A lookup does not say which branch ran, but a replay does.
            Outcome::Committed(_) => self.repeat(send).await.map_err(|error| error.into_unknown(id)),
        }
    }

    async fn send_txn(
        &self,
        mut stub: Stub,
        request: &v1::TxnRequest,
        id: Option<&TransactionId>,
    ) -> Result<tonic::Response<v1::TxnResponse>, tonic::Status> {
        let (freshness, session) = (self.wire_freshness(), self.session.to_bytes());
        stub.txn(v1::TxnRequest { freshness, session, id: id.map(|id| id.0.clone()), ..request.clone() })
            .await
    }
}

fn not_understood(cause: impl Display) -> Error {
    let message =
        format!("the node's answer is not understood ({cause}); check the endpoint and its version");
    Error::new(ErrorKind::Invalid, "wrong_endpoint", message)
}
