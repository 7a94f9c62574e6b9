//! Reads many keys from one snapshot.

use std::{fmt, sync::Arc};

use gmu_proto::v1::{self, scan_request::Collections};
use tokio::time::Instant;
use tonic::Streaming;

use crate::{Client, Error, Stored, connection::Connection, size};

type Page = Vec<(Vec<u8>, Stored)>;

/// The keys that a scan gives. By default, all.
#[derive(Clone, Debug, Default)]
pub struct Range(v1::ScanRequest);

impl Range {
    /// Only those that start with `prefix`.
    #[must_use]
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        Self(v1::ScanRequest { prefix: prefix.as_ref().into(), ..self.0 })
    }

    /// Only `start` and those after it.
    #[must_use]
    pub fn start(self, start: impl AsRef<[u8]>) -> Self {
        Self(v1::ScanRequest { start: start.as_ref().into(), ..self.0 })
    }

    /// Only those before `end`, unless it is empty.
    #[must_use]
    pub fn end(self, end: impl AsRef<[u8]>) -> Self {
        Self(v1::ScanRequest { end: end.as_ref().into(), ..self.0 })
    }

    /// Only the first `limit`, unless it is zero.
    #[must_use]
    pub fn limit(self, limit: u64) -> Self {
        Self(v1::ScanRequest { limit, ..self.0 })
    }
}

/// The keys of a range, sorted, from one snapshot.
pub struct Scan {
    client: Client,
    connection: Arc<Connection>,
    responses: Streaming<v1::ScanResponse>,
    /// A node of the first release knows only the prefix, so the rest is checked here too.
    range: Range,
    keys_left: u64,
    /// What to return next: the page that was read ahead, or the failure that ended the scan.
    pending: Option<Result<Page, Error>>,
}

impl Client {
    /// Begins a scan of the keys that start with `prefix`. The empty prefix gives every key.
    ///
    /// It fails with `value_too_large` when it reaches a collection of more than 8 MiB.
    pub async fn scan(&self, prefix: impl AsRef<[u8]>) -> Result<Scan, Error> {
        self.scan_range(Range::default().prefix(prefix)).await
    }

    /// The same for a range.
    pub async fn scan_range(&self, range: Range) -> Result<Scan, Error> {
        self.scan_with(range, Collections::Whole).await
    }

    /// The same, but a large collection comes as several entries, for [`Operation::append`](crate::Operation::append).
    #[doc(hidden)] // For backups and exports.
    pub async fn scan_in_parts(&self, range: Range) -> Result<Scan, Error> {
        self.scan_with(range, Collections::InParts).await
    }

    async fn scan_with(&self, range: Range, collections: Collections) -> Result<Scan, Error> {
        for bound in
            [&range.0.prefix, &range.0.start, &range.0.end].into_iter().filter(|bound| !bound.is_empty())
        {
            size::check_key(bound)?;
        }
        let mut retries = self.retries();
        loop {
            match self.begin_scan(range.clone(), collections, retries.deadline()).await {
                Ok(scan) => return Ok(scan),
                Err(error) => retries.after(error).await?,
            }
        }
    }

    /// Reads the first page too, since until then a failure can be hidden by starting again.
    async fn begin_scan(
        &self,
        range: Range,
        collections: Collections,
        deadline: Instant,
    ) -> Result<Scan, Error> {
        let (connection, mut stub) = self.open(deadline).await?;
        let request = v1::ScanRequest {
            freshness: self.wire_freshness(),
            session: self.session.to_bytes(),
            collections: collections.into(),
            ..range.0.clone()
        };
        let responses = self.answer(&connection, deadline, stub.scan(request)).await?.into_inner();
        let keys_left = if range.0.limit == 0 { u64::MAX } else { range.0.limit };
        let mut scan = Scan { client: self.clone(), connection, responses, range, keys_left, pending: None };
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
        while self.keys_left > 0 {
            let deadline = self.client.retries().deadline();
            let Some(page) = self.client.answer(&self.connection, deadline, self.responses.message()).await?
            else {
                return Ok(None);
            };
            self.client.session.merge(&page.session);
            let (v1::ScanRequest { start, end, .. }, mut entries) = (&self.range.0, Vec::new());
            for entry in page.entries.into_iter().filter(|entry| entry.key >= *start) {
                if self.keys_left == 0 || !end.is_empty() && entry.key >= *end {
                    self.keys_left = 0;
                    break;
                }
                let stored = Stored::from_wire(entry.stored.unwrap_or_default());
                self.keys_left -= u64::from(!stored.more);
                entries.push((entry.key, stored));
            }
            if !entries.is_empty() {
                return Ok(Some(entries));
            }
        }
        Ok(None)
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("endpoint", &self.connection.address()).finish_non_exhaustive()
    }
}
