//! Reads many keys from one snapshot.

use std::{fmt, sync::Arc};

use gmu_proto::v1;
use tokio::time::Instant;
use tonic::Streaming;

use crate::{Client, Error, Stored, connection::Connection, size};

type Page = Vec<(Vec<u8>, Stored)>;

/// The keys with one prefix, sorted, from one snapshot.
pub struct Scan {
    client: Client,
    connection: Arc<Connection>,
    responses: Streaming<v1::ScanResponse>,
    /// What to return next: the page that was read ahead, or the failure that ended the scan.
    pending: Option<Result<Page, Error>>,
}

impl Client {
    /// Begins a scan of the keys that start with `prefix`. The empty prefix gives every key.
    pub async fn scan(&self, prefix: impl AsRef<[u8]>) -> Result<Scan, Error> {
        let prefix = prefix.as_ref().to_vec();
        if !prefix.is_empty() {
            size::check_key(&prefix)?;
        }
        let mut retries = self.retries();
        loop {
            match self.begin_scan(prefix.clone(), retries.deadline()).await {
                Ok(scan) => return Ok(scan),
                Err(error) => retries.after(error).await?,
            }
        }
    }

    /// Reads the first page too, since until then a failure can be hidden by starting again.
    async fn begin_scan(&self, prefix: Vec<u8>, deadline: Instant) -> Result<Scan, Error> {
        let (connection, mut stub) = self.open(deadline).await?;
        let request =
            v1::ScanRequest { prefix, freshness: self.wire_freshness(), session: self.session.to_bytes() };
        let responses = self.answer(&connection, deadline, stub.scan(request)).await?.into_inner();
        let mut scan = Scan { client: self.clone(), connection, responses, pending: None };
        scan.pending = scan.next_page().await?.map(Ok);
        Ok(scan)
    }
}

impl Scan {
    /// The next keys, at least one, or `None` at the end.
    ///
    /// A snapshot does not outlive its node or a change of members. After an error of the kind `Aborted` or
    /// `Unavailable`, discard the pages so far and scan again.
    pub async fn next_page(&mut self) -> Result<Option<Vec<(Vec<u8>, Stored)>>, Error> {
        let result = match self.pending.take() {
            Some(pending) => pending.map(Some),
            None => self.receive().await.map_err(Error::settled),
        };
        // A failed stream reads as ended from then on, which would pass for a whole scan.
        result.inspect_err(|failure| self.pending = Some(Err(failure.clone())))
    }

    async fn receive(&mut self) -> Result<Option<Page>, Error> {
        loop {
            let deadline = self.client.retries().deadline();
            let Some(page) = self.client.answer(&self.connection, deadline, self.responses.message()).await?
            else {
                return Ok(None);
            };
            self.client.session.merge(&page.session);
            if !page.entries.is_empty() {
                let entries = page.entries.into_iter();
                let entries =
                    entries.map(|entry| (entry.key, Stored::from_wire(entry.stored.unwrap_or_default())));
                return Ok(Some(entries.collect()));
            }
        }
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("endpoint", &self.connection.address()).finish_non_exhaustive()
    }
}
