//! Keys that lie still beside the load, and a copy of what they should hold.

use std::collections::BTreeMap;
use std::time::Duration;

use gmu_client::{Client, Error, ErrorKind, Transaction};

use super::route::Route;
use super::{Cluster, block_on, eventually};

const PREFIX: &str = "data/";
const KEYS_PER_TRANSACTION: usize = 500;
const BALLAST_VALUE_BYTES: usize = 16 << 10;
const BALLAST_PER_TRANSACTION: usize = 64;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// A key, and its new value unless it is deleted.
type Change = (String, Option<Vec<u8>>);

#[derive(Default)]
pub struct Dataset(BTreeMap<String, Vec<u8>>);

impl Dataset {
    #[track_caller]
    pub fn write(cluster: &Cluster, keys: usize) -> Self {
        let mut dataset = Self::default();
        let changes: Vec<_> =
            (0..keys).map(|it| (format!("{PREFIX}{it}"), Some(format!("value {it}").into()))).collect();
        dataset.apply(cluster, &changes, KEYS_PER_TRANSACTION).expect("the keys are written");
        dataset
    }

    /// Adds values that do not compress. After an error, the next call begins with the keys that failed.
    pub fn add_ballast(&mut self, cluster: &Cluster, bytes: usize) -> Result<(), Error> {
        let change = |number| {
            let mut value = vec![0; BALLAST_VALUE_BYTES];
            fastrand::Rng::new().fill(&mut value);
            (format!("{PREFIX}ballast/{number}"), Some(value))
        };
        let changes: Vec<_> = (self.len()..).take(bytes / BALLAST_VALUE_BYTES).map(change).collect();
        self.apply(cluster, &changes, BALLAST_PER_TRANSACTION)
    }

    #[track_caller]
    pub fn delete_some_and_overwrite_the_rest(&mut self, cluster: &Cluster) {
        let values = [None, Some(b"overwritten".to_vec())].into_iter().cycle();
        let changes: Vec<_> = self.0.keys().cloned().zip(values).collect();
        self.apply(cluster, &changes, KEYS_PER_TRANSACTION).expect("the keys are changed");
    }

    fn apply(&mut self, cluster: &Cluster, changes: &[Change], batch: usize) -> Result<(), Error> {
        let route = cluster.route();
        let client = route.connect();
        for batch in changes.chunks(batch) {
            block_on(client.transact(|tx| async move { write_batch(&tx, batch) }))?;
            for (key, value) in batch {
                match value {
                    Some(value) => self.0.insert(key.clone(), value.clone()),
                    None => self.0.remove(key),
                };
            }
        }
        Ok(())
    }

    /// What one fresh snapshot holds.
    pub fn read(route: &Route) -> Result<Self, Error> {
        block_on(scan(route.connect().with_timeout(READ_TIMEOUT)))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The first of these keys that `other` lacks, or holds with another value.
    pub fn first_not_in(&self, other: &Self) -> Option<&str> {
        self.0.iter().find(|&(key, value)| other.0.get(key) != Some(value)).map(|(key, _)| key.as_str())
    }

    /// Reads through every member, since each prefers its own copies.
    #[track_caller]
    pub fn assert_stored(&self, cluster: &Cluster) {
        for ordinal in 0..cluster.pods().expect("a list of pods").len() {
            let (pod, route) = (cluster.pod(ordinal), cluster.route_to(ordinal));
            // A scan does not outlive its view, and a client is told to begin again.
            let stored = eventually("a scan within one view", || match Self::read(&route) {
                Err(error) if error.kind() == ErrorKind::Aborted => Err(error.to_string()),
                outcome => Ok(outcome),
            });
            let stored = stored.unwrap_or_else(|error| panic!("cannot scan through {pod}: {error}"));
            assert_eq!(self.first_not_in(&stored), None, "a key is missing or wrong on {pod}");
            assert_eq!(stored.first_not_in(self), None, "{pod} has a key that should be gone");
        }
    }
}

fn write_batch(tx: &Transaction, batch: &[Change]) -> Result<(), Error> {
    batch
        .iter()
        .try_for_each(|(key, value)| value.as_ref().map_or_else(|| tx.delete(key), |it| tx.put(key, it)))
}

async fn scan(client: Client) -> Result<Dataset, Error> {
    let (mut scan, mut found) = (client.scan(PREFIX).await?, BTreeMap::new());
    while let Some(page) = scan.next_page().await? {
        found.extend(
            page.into_iter().map(|(key, it)| (String::from_utf8_lossy(&key).into(), it.value.into())),
        );
    }
    Ok(Dataset(found))
}
