//! The stream that carries one run of an interactive transaction.

use std::sync::Arc;

use futures::channel::mpsc;
use gmu_proto::v1::{TransactRequest, TransactResponse, transact_request::Begin};
use tokio::time::Instant;
use tonic::Status;

use crate::{Client, Error, connection::Connection, kept::Call, size};

/// Opens with the first request, so that beginning costs no round trip. Dropping it rolls back.
pub(crate) struct Stream {
    begin: Begin,
    deadline: Instant,
    open: Option<Open>,
}

struct Open {
    connection: Arc<Connection>,
    call: Call,
    /// More than one only if a caller dropped a read before its answer came.
    unanswered: usize,
}

impl Stream {
    pub fn new(begin: Begin, deadline: Instant) -> Self {
        Self { begin, deadline, open: None }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Sends a request and waits for its response. It is safe to drop the future.
    pub async fn exchange(
        &mut self,
        client: &Client,
        request: TransactRequest,
    ) -> Result<TransactResponse, Error> {
        size::check_request(&request, request.reads.len() + request.writes.len())?;
        if Instant::now() >= self.deadline {
            return Err(Error::out_of_time());
        }
        let open = match &mut self.open {
            Some(open) => {
                open.unanswered += 1;
                send(&open.call.requests, request);
                open
            }
            None => {
                let open = self.start(client, request).await?;
                self.open.insert(open)
            }
        };
        let connection = open.connection.clone();
        let response = client.answer(&connection, self.deadline, open.last_response()).await?;
        client.session.merge(&response.session);
        self.open
            .take_if(|_| response.stays_open)
            .into_iter()
            .for_each(|open| connection.kept[client.database.index()].keep(open.call));
        Ok(response)
    }

    async fn start(&self, client: &Client, request: TransactRequest) -> Result<Open, Error> {
        let (connection, mut stub) = client.open(self.deadline).await?;
        let begin = Begin { session: client.session.to_bytes(), ..self.begin };
        let request = TransactRequest { begin: Some(begin), ..request };
        if let Some(call) = connection.kept[client.database.index()].take() {
            send(&call.requests, request);
            return Ok(Open { connection, call, unanswered: 1 });
        }
        let (requests, queue) = mpsc::unbounded();
        send(&requests, request);
        let responses = client.answer(&connection, self.deadline, stub.transact(queue)).await?.into_inner();
        Ok(Open { connection, call: Call { requests, responses }, unanswered: 1 })
    }
}

impl Open {
    async fn last_response(&mut self) -> Result<TransactResponse, Status> {
        loop {
            let response = self.call.responses.message().await?;
            let response = response.ok_or_else(|| Status::unavailable("the stream ended early"))?;
            self.unanswered -= 1;
            if response.committed && !response.stays_open {
                // Dropping the stream before its end, which is right behind, would reset it.
                self.call.requests.close_channel();
                let _ = self.call.responses.message().await;
            }
            if self.unanswered == 0 {
                return Ok(response);
            }
        }
    }
}

/// If the stream has already failed, the responses say why.
fn send(requests: &mpsc::UnboundedSender<TransactRequest>, request: TransactRequest) {
    let _ = requests.unbounded_send(request);
}
