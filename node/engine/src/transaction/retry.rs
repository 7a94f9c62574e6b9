//! Running a one-shot request again, until it works or its time is up.

use std::time::Duration;

use super::{Attempt, Host, Options, Transaction};
use crate::clock::Freshness;
use crate::limits::REQUEST_TIMEOUT;
use crate::time::Time;
use crate::{Error, Session};

/// The wait before a request that needs a missing node tries again.
const PAUSE: Duration = Duration::from_millis(20);

pub(super) struct Retry<H> {
    host: H,
    freshness: Freshness,
    read_only: bool,
    attempt: Attempt,
    deadline: Time,
}

impl<H: Host> Retry<H> {
    pub fn new(host: &H, freshness: Freshness, read_only: bool) -> Self {
        let attempt = Attempt { number: 0, first_began_unix_micros: host.unix_micros() };
        Self { host: host.clone(), freshness, read_only, attempt, deadline: host.now() + REQUEST_TIMEOUT }
    }

    pub async fn begin(&self, session: &Session) -> Result<Transaction<H>, Error> {
        let (freshness, read_only, attempt) = (self.freshness, self.read_only, self.attempt);
        Transaction::begin(
            self.host.clone(),
            Options { freshness, session: session.clone(), read_only, attempt },
        )
        .await
    }

    /// Returns when it is time for the next attempt, or gives the error back if there will be none.
    pub async fn after(&mut self, error: Error) -> Result<(), Error> {
        match error {
            _ if self.host.now() >= self.deadline => return Err(error),
            Error::Conflict => self.attempt.number += 1,
            Error::ViewChanged => {}
            Error::TooOld | Error::PartitionUnavailable(_) => self.host.sleep(PAUSE).await,
            _ => return Err(error),
        }
        Ok(())
    }
}
