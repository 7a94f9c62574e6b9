//! A scan as clients see it, with its collections in their forms.

use std::collections::VecDeque;

use gmu_collections::form::{self, Reader};
use gmu_engine::{Bounds, Database, Error, ErrorKind, Key, Kind, Scan, Session, Stored, Value};
use gmu_host::Handle;
use gmu_proto::v1::scan_request::Collections;
use gmu_proto::v1::scan_response::Entry;
use gmu_proto::v1::{self, ScanRequest};

use super::{Failure, wire};

/// The size past which a page ends. A page of headers may stand for far more.
const RESPONSE_BYTES: usize = 256 << 10;

/// The rows of a scan as clients see them.
pub(crate) struct Entries {
    scan: Scan<Handle>,
    collections: Collections,
    /// How many more keys it may give.
    keys_left: u64,
    /// What is left of the scan's last page.
    rows: VecDeque<(Key, Stored)>,
    /// For the first of the rows, if some of its parts have been given.
    reader: Option<Reader>,
}

impl Entries {
    pub async fn begin(handle: &Handle, database: Database, request: ScanRequest) -> Result<Self, Failure> {
        let ScanRequest { prefix, freshness, session, collections, start, end, limit } = request;
        let (freshness, session) = (wire::freshness(freshness)?, Session::from_bytes(&session)?);
        let collections = Collections::try_from(collections)
            .map_err(|_| Failure::bad_request(format!("{collections} is not a way to give collections")))?;
        let bounds = Bounds { database, prefix: prefix.into(), start: start.into(), end: end.into() };
        let scan = Scan::begin_within(handle.clone(), bounds, freshness, session).await?;
        let keys_left = if limit == 0 { u64::MAX } else { limit };
        Ok(Self { scan, collections, keys_left, rows: VecDeque::new(), reader: None })
    }

    pub fn session(&self) -> Session {
        self.scan.session()
    }

    /// The first key that it has not given, also past its limit.
    pub async fn next_key(&mut self) -> Result<Option<&Key>, Failure> {
        if self.rows.is_empty() {
            self.rows = self.scan.next_page().await?.unwrap_or_default().into();
        }
        Ok(self.rows.front().map(|(key, _)| key))
    }

    /// It is empty only at the end.
    pub async fn next_page(&mut self) -> Result<Vec<Entry>, Failure> {
        if self.keys_left > 0 {
            self.next_key().await?;
        }
        let (mut page, mut bytes) = (Vec::new(), 0);
        while bytes < RESPONSE_BYTES
            && self.keys_left > 0
            && let Some((key, stored)) = self.rows.pop_front()
        {
            let shown = self.show(&key, &stored).await?;
            bytes += key.as_bytes().len() + shown.value.len();
            let has_more = shown.more;
            page.push(Entry { key: key.as_bytes().into(), stored: Some(shown) });
            if has_more {
                self.rows.push_front((key, stored));
            } else {
                self.keys_left -= 1;
            }
        }
        Ok(page)
    }

    async fn show(
        &mut self,
        key: &Key,
        &Stored { ref value, version }: &Stored,
    ) -> Result<v1::Stored, Failure> {
        let shown = match (value.kind, self.collections) {
            (Kind::String | Kind::Hash, _) => Ok((value.clone(), false)),
            (_, Collections::InParts) => self.next_part(value).await,
            (Kind::PagedHash, _) | (_, Collections::Whole) => {
                form::whole(&mut self.scan, value).await.map(|all| (all, false))
            }
            (kind, Collections::OnlyHashes) => {
                let message = format!(
                    "the key {key:?} holds a {}, which this client would take for a string; use a newer gmu or \
                     client, or set `collections` in the request",
                    form::type_of(kind).name()
                );
                return Err(Failure { kind: ErrorKind::Invalid, code: "unknown_type", message });
            }
        };
        match shown {
            Ok((value, more)) => Ok(v1::Stored { more, ..wire::stored(Stored { value, version }) }),
            Err(error @ (Error::CollectionTooLarge | Error::Damaged)) => {
                Err(Failure { message: format!("at the key {key:?}: {error}"), ..error.into() })
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn next_part(&mut self, header: &Value) -> Result<(Value, bool), Error> {
        let mut reader = self.reader.take().map_or_else(|| Reader::open(header), Ok)?;
        let (bytes, has_more) = reader.next_part(&mut self.scan).await?;
        self.reader = has_more.then_some(reader);
        Ok((Value { bytes, ..*header }, has_more))
    }
}
