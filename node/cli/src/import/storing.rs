//! Stores what has been checked, in batches, and counts the keys that it replaces.

use std::iter::Peekable;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use gmu_backup::{CollectionWriter, RowRef};
use gmu_client::{Client, Condition, Conditional, ErrorKind};
use gmu_engine::Database;
use gmu_rows::Attributes;
use tokio::task::JoinSet;

use crate::output::{OneLine, counted};
use crate::progress::{Progress, percent};

const BATCH_ITEMS: usize = 1000;
/// The size past which a batch ends. With one more item of the largest size it still fits a transaction.
const BATCH_BYTES: usize = 512 << 10;
const BATCHES_IN_FLIGHT: usize = 4;
const TESTS_IN_FLIGHT: usize = 16;

/// A key with its value, or with a part of it.
pub struct Item {
    pub database: Database,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub attributes: Attributes,
    /// Where a file of text has it.
    pub line: Option<u64>,
}

impl Item {
    fn borrowed(&self) -> RowRef<'_> {
        let Attributes { kind, expires_unix_millis, more } = self.attributes;
        RowRef { key: &self.key, value: &self.value, kind, expires_unix_millis, more }
    }

    fn place(&self) -> String {
        self.line.map_or_else(|| format!("the key \"{}\"", OneLine(&self.key)), |line| format!("line {line}"))
    }
}

#[derive(Default)]
struct Tally {
    stored: u64,
    replaced: u64,
}

/// Gives how many of the keys were there before. `total` counts the keys, which messages call by `noun`.
pub async fn store(
    client: &Client,
    items: impl Iterator<Item = Result<Item>>,
    total: u64,
    noun: &str,
) -> Result<u64> {
    let mut batcher = Batcher {
        client,
        items: items.peekable(),
        writer: CollectionWriter::default(),
        is_later_part: false,
        tally: Tally::default(),
        progress: Progress::new(),
        describe: &|stored| format!("stored {stored} of {total} {noun}s ({}%)", percent(stored, total)),
    };
    let (mut in_flight, mut failure) = (JoinSet::new(), None);
    loop {
        while failure.is_none() && in_flight.len() < BATCHES_IN_FLIGHT {
            match batcher.next_batch().await {
                Ok(batch) if batch.is_empty() => break,
                Ok(batch) => drop(in_flight.spawn(store_batch(client.in_database(batch[0].database), batch))),
                Err(cause) => failure = Some(cause),
            }
        }
        // Batches in flight are awaited after a failure too, so that the count is true.
        match in_flight.join_next().await.transpose()? {
            Some(Ok(tally)) => batcher.count(tally),
            Some(Err(cause)) => failure = failure.or(Some(cause)),
            None => break,
        }
    }
    let Tally { stored, replaced } = batcher.tally;
    failure.map_or(Ok(replaced), Err).with_context(|| {
        format!("the import stopped with {stored} of {total} {noun}s stored, and is safe to run again")
    })
}

/// The end of the line that reports an import.
pub fn describe_replaced(replaced: u64) -> String {
    match replaced {
        0 => String::new(),
        _ => format!(
            "; replaced {} that the store had (--prefix keeps imports apart)",
            counted(replaced, "key")
        ),
    }
}

struct Batcher<'a, I: Iterator> {
    client: &'a Client,
    items: Peekable<I>,
    writer: CollectionWriter,
    is_later_part: bool,
    tally: Tally,
    progress: Progress,
    describe: &'a dyn Fn(u64) -> String,
}

impl<I: Iterator<Item = Result<Item>>> Batcher<'_, I> {
    fn count(&mut self, Tally { stored, replaced }: Tally) {
        self.tally.stored += stored;
        self.tally.replaced += replaced;
        self.progress.show(|| (self.describe)(self.tally.stored));
    }

    /// A batch is of one database. The large collections on its way are stored at once.
    async fn next_batch(&mut self) -> Result<Vec<Item>> {
        let (mut batch, mut bytes) = (Vec::<Item>::new(), 0);
        while batch.len() < BATCH_ITEMS && bytes < BATCH_BYTES {
            let belongs = |next: &Result<Item>| match (next, batch.first()) {
                (Ok(next), Some(first)) => next.database == first.database,
                _ => true,
            };
            let Some(item) = self.items.next_if(belongs).transpose()? else { break };
            if self.writer.wants(&item.borrowed()) {
                self.store_part(&item).await.with_context(|| item.place())?;
            } else {
                bytes += item.key.len() + item.value.len();
                batch.push(item);
            }
        }
        Ok(batch)
    }

    async fn store_part(&mut self, item: &Item) -> Result<()> {
        let client = self.client.in_database(item.database);
        let is_first = !std::mem::replace(&mut self.is_later_part, item.attributes.more);
        let replaced = is_first && exists(&client, &item.key).await?;
        self.writer.write(&client, item.borrowed()).await?;
        self.count(Tally { stored: (!item.attributes.more).into(), replaced: replaced.into() });
        Ok(())
    }
}

async fn store_batch(client: Client, batch: Vec<Item>) -> Result<Tally> {
    let store = async {
        let replaced = count_existing(&client, &batch).await?;
        client.run(Conditional::new().then(batch.iter().map(|item| item.borrowed().put()))).await?;
        Ok::<_, gmu_client::Error>(Tally { stored: batch.len() as u64, replaced })
    };
    store.await.with_context(|| format!("the batch from {}", batch[0].place()))
}

/// One read tells, unless the old values are too large for it.
async fn count_existing(client: &Client, batch: &[Item]) -> Result<u64, gmu_client::Error> {
    let keys = Vec::from_iter(batch.iter().map(|item| item.key.as_slice()));
    match client.get_many(keys).await {
        Err(error) if error.kind() == ErrorKind::TooLarge => {
            let tests = stream::iter(0..batch.len()).map(|place| exists(client, &batch[place].key));
            let add = |count, exists| std::future::ready(Ok(count + u64::from(exists)));
            tests.buffer_unordered(TESTS_IN_FLIGHT).try_fold(0, add).await
        }
        values => Ok(values?.iter().flatten().count() as u64),
    }
}

async fn exists(client: &Client, key: &[u8]) -> Result<bool, gmu_client::Error> {
    Ok(client.run(Conditional::new().when([Condition::exists(key)])).await?.succeeded)
}
