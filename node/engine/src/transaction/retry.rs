//! Running a one-shot request again, until it works or its time is up.

use std::time::Duration;

use super::{Attempt, Host, Options, Transaction};
use crate::clock::Freshness;
use crate::limits::REQUEST_TIMEOUT;
use crate::time::Time;
use crate::{Error, Session};

/// The wait before a request that needs a missing node tries again.
const PAUSE: Duration = Duration::from_millis(20);
/// From this attempt on, a conflict is followed by a pause. A request that must yield to a reservation on its
/// own node is refused at once, and would spin until that ends.
const PAUSING_ATTEMPT: u32 = 16;
const CONFLICT_PAUSE: Duration = Duration::from_millis(1);

/// Begins each attempt of a request that the node can run again by itself.
pub struct Retry<H> {
    host: H,
    freshness: Freshness,
    attempt: Attempt,
    deadline: Time,
}

impl<H: Host> Retry<H> {
    /// Its time starts now.
    pub fn new(host: &H, freshness: Freshness) -> Self {
        let attempt = Attempt { number: 0, first_began_unix_micros: host.unix_micros() };
        Self { host: host.clone(), freshness, attempt, deadline: host.now() + REQUEST_TIMEOUT }
    }

    /// Every attempt may write, if only to delete the overdue keys that it reads. It is atomic at every
    /// isolation level.
    pub async fn begin(&self, session: &Session) -> Result<Transaction<H>, Error> {
        let (freshness, attempt, session) = (self.freshness, self.attempt, session.clone());
        let options = Options { freshness, session, attempt, ..Options::default() };
        Transaction::begin_one_shot(self.host.clone(), options).await
    }

    /// Returns when it is time for the next attempt, or gives the error back if there will be none.
    pub async fn after(&mut self, error: Error) -> Result<(), Error> {
        match error {
            _ if self.host.now() >= self.deadline => return Err(error),
            Error::Conflict => {
                self.attempt.number += 1;
                if self.attempt.number >= PAUSING_ATTEMPT {
                    self.host.sleep(CONFLICT_PAUSE).await;
                }
            }
            Error::ViewChanged => {}
            Error::TooOld | Error::PartitionUnavailable(_) | Error::TooFewCopies(_) | Error::Evicting => {
                self.host.sleep(PAUSE).await
            }
            _ => return Err(error),
        }
        Ok(())
    }
}
