//! Stores rows in the form that clients see. A collection too large for a batch takes a transaction for each part.

use anyhow::{Result, ensure};
use gmu_client::{Attributes, Client, Condition, Conditional, ErrorKind, Operation, Version};
use gmu_proto::form;
use gmu_proto::v1::Type;

/// A collection up to this size shares a transaction with other rows, though its pages may take several times as much.
const BATCHED_BYTES: usize = 64 << 10;

/// A row of an export, or of a backup of format 1.
#[derive(Clone, Copy)]
pub struct RowRef<'a> {
    /// Its key.
    pub key: &'a [u8],
    /// Its value, or a part of it.
    pub value: &'a [u8],
    /// The type of the value.
    pub kind: Type,
    /// When the key expires.
    pub expires_unix_millis: Option<u64>,
    /// The next row has more of the value.
    pub more: bool,
}

impl RowRef<'_> {
    /// The put of a row that [`CollectionWriter::wants`] has left to a batch.
    pub fn put(&self) -> Operation {
        Operation::put_with(self.key, self.value, self.attributes(true))
    }

    fn attributes(&self, with_deadline: bool) -> Attributes {
        let deadline = self.expires_unix_millis.filter(|_| with_deadline);
        deadline.map(Attributes::expires).unwrap_or_default().kind(self.kind.into())
    }
}

/// Takes the parts of one collection after another.
///
/// The first part replaces what the key holds, so a load that broke off can simply run again. The client commits each
/// part at most once. The deadline comes with the last part, or the key could expire half way.
#[derive(Default)]
pub struct CollectionWriter {
    /// That of the last part, while more are to come.
    version: Option<Version>,
}

impl CollectionWriter {
    /// Whether the next row must go through [`Self::write`].
    pub fn wants(&self, row: &RowRef<'_>) -> bool {
        self.version.is_some()
            || row.more
            || !row.kind.is_of_first_release() && row.value.len() > BATCHED_BYTES
    }

    /// A part that changes more pages than one transaction may is cut in two.
    pub async fn write(&mut self, client: &Client, part: RowRef<'_>) -> Result<()> {
        let mut pieces = vec![part.value];
        while let Some(piece) = pieces.pop() {
            let is_last = !part.more && pieces.is_empty();
            let start = match self.version {
                None => Conditional::new().then([Operation::delete(part.key)]),
                Some(version) => Conditional::new().when([Condition::version(part.key, version)]),
            };
            let executed = match client
                .run(start.then([Operation::append(part.key, piece, part.attributes(is_last))]))
                .await
            {
                Err(error)
                    if error.kind() == ErrorKind::TooLarge
                        && let Some((first, second)) = halves(part.kind, piece) =>
                {
                    pieces.extend([second, first]);
                    continue;
                }
                result => result?,
            };
            ensure!(
                executed.succeeded,
                "another client changed the key \"{}\" while its parts were being stored",
                part.key.escape_ascii()
            );
            self.version = executed.version.filter(|_| !is_last);
        }
        Ok(())
    }
}

/// None for a single record.
fn halves(kind: Type, part: &[u8]) -> Option<(&[u8], &[u8])> {
    let records = || form::records(kind, part);
    let length = records().take(records().count() / 2).map(<[u8]>::len).sum();
    (length > 0).then(|| part.split_at(length))
}
