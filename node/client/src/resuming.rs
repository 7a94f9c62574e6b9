//! A stream without end, which goes on from a cursor on any node when it breaks.

use std::sync::Arc;

use futures::future::BoxFuture;
use gmu_transport::Authorized;
use tonic::{Response, Status, Streaming};

use crate::{Client, Error, connection::Connection};

type Call<T> =
    dyn Fn(Authorized, String) -> BoxFuture<'static, Result<Response<Streaming<T>>, Status>> + Send + Sync;

pub(crate) struct Resuming<T> {
    client: Client,
    /// Makes the call, from a cursor.
    call: Box<Call<T>>,
    /// The cursor in a message, if it is the last of its group.
    cursor_of: fn(&T) -> Option<&str>,
    /// It stands after the last group that was given.
    pub cursor: String,
    open: Option<(Arc<Connection>, Streaming<T>)>,
    /// The messages so far of the next group.
    group: Vec<T>,
}

impl<T> Resuming<T> {
    pub fn new(
        client: &Client,
        cursor: String,
        call: Box<Call<T>>,
        cursor_of: fn(&T) -> Option<&str>,
    ) -> Self {
        Self { client: client.clone(), call, cursor_of, cursor, open: None, group: Vec::new() }
    }

    /// The messages up to the next cursor. Dropping the call loses none.
    pub async fn next_group(&mut self) -> Result<Vec<T>, Error> {
        let mut retries = self.client.retries();
        loop {
            match self.receive().await {
                Ok(message) => {
                    let cursor = (self.cursor_of)(&message).map(str::to_owned);
                    self.group.push(message);
                    if let Some(cursor) = cursor {
                        self.cursor = cursor;
                        return Ok(std::mem::take(&mut self.group));
                    }
                }
                Err(error) => {
                    (self.open, self.group) = (None, Vec::new());
                    retries.after(error).await?;
                }
            }
        }
    }

    async fn receive(&mut self) -> Result<T, Error> {
        let deadline = self.client.retries().deadline();
        let (connection, messages) = match &mut self.open {
            Some(open) => open,
            none => {
                let (connection, channel) = self.client.open_channel(deadline).await?;
                let call = (self.call)(channel, self.cursor.clone());
                let messages = self.client.answer(&connection, deadline, call).await?.into_inner();
                none.insert((connection, messages))
            }
        };
        let message = self.client.answer(connection, self.client.patience(), messages.message()).await?;
        message.ok_or_else(|| Error::unanswered(connection.address(), "the stream ended"))
    }
}
