//! What nodes do with memory and disk.

use std::path::Path;

use gmu_client::{Client, Conditional, Error, Operation};

use crate::rig::{Cluster, until};

/// Writes values that do not compress.
async fn put_batch(client: &Client, batch: usize, value_bytes: usize) -> Result<(), Error> {
    let put = |key| {
        let mut value = vec![0; value_bytes];
        fastrand::Rng::new().fill(&mut value);
        Operation::put(key, value)
    };
    client.run(Conditional::new().then(keys(batch).map(put))).await.map(drop)
}

async fn delete_batch(client: &Client, batch: usize) {
    client.run(Conditional::new().then(keys(batch).map(Operation::delete))).await.unwrap();
}

fn keys(batch: usize) -> impl Iterator<Item = String> {
    (0..256).map(move |number| format!("{batch}/{number}"))
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn s5_a_full_node_refuses_writes_within_its_memory_limit() {
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "256Mi"]);
    let (client, mut batches) = (cluster.client().await, 0);
    let refusal = loop {
        match put_batch(&client, batches, 4000).await {
            Ok(()) => batches += 1,
            Err(refusal) => break refusal,
        }
        assert!(batches < 256, "the node takes more than its memory");
    };
    assert_eq!(refusal.code(), "memory_full");

    for batch in 0..batches {
        put_batch(&client, batch, 4000).await.expect("an overwrite needs no more room");
    }
    assert!(client.get("0/0").await.unwrap().is_some());
    delete_batch(&client, 0).await;
    put_batch(&client, batches, 3000).await.unwrap();

    assert_peak_below(&cluster, 256);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_core_deletes_at_once_more_than_fits_in_its_memory() {
    let cluster = Cluster::start(&["--nodes", "1", "--protocol", "ram-dur", "--memory-limit", "256Mi"]);
    let (client, mut value) = (cluster.client().await, vec![0; 256 << 10]);
    for key in (0..4).flat_map(keys) {
        fastrand::Rng::new().fill(&mut value);
        client.put(key, &value).await.unwrap();
    }
    client.run(Conditional::new().then((0..4).flat_map(keys).map(Operation::delete))).await.unwrap();
    assert_eq!(cluster.node(0).http.metric("gmu_keys", ""), 0.0);
    assert_peak_below(&cluster, 256);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn o25_memory_goes_back_to_the_system_when_partitions_leave_and_after_a_flush() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none"]);
    let (client, empty) = (cluster.client().await, mebibytes(&cluster, "VmRSS:"));
    for batch in 0..300 {
        put_batch(&client, batch, 4000).await.unwrap();
    }
    let full = mebibytes(&cluster, "VmRSS:") - empty;
    assert!(full > 290, "{full}");
    cluster.dev(&["scale", "3"]).text();
    until("what has left is given back", || mebibytes(&cluster, "VmRSS:") < empty + full * 6 / 10);
    assert_eq!(cluster.node(0).resp().ask("FLUSHALL"), "OK");
    until("the rest is given back", || mebibytes(&cluster, "VmRSS:") < empty + full / 5);
}

#[cfg(target_os = "linux")]
fn assert_peak_below(cluster: &Cluster, most: u64) {
    let peak = mebibytes(cluster, "VmHWM:");
    assert!(peak < most, "the peak was {peak} MiB");
}

#[cfg(target_os = "linux")]
fn mebibytes(cluster: &Cluster, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", cluster.node(0).pid)).unwrap();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB")).unwrap();
    kibibytes.trim().parse::<u64>().unwrap() >> 10
}

#[tokio::test]
async fn disk_use_falls_when_keys_are_deleted() {
    let cluster = Cluster::single();
    let client = cluster.client().await;
    for batch in 0..50 {
        put_batch(&client, batch, 16 << 10).await.unwrap();
    }
    assert!(used_bytes(&cluster.folder()) > 200 << 20);
    for batch in 0..50 {
        delete_batch(&client, batch).await;
    }
    until("the disk is freed", || used_bytes(&cluster.folder()) < 100 << 20);
}

/// Files come and go meanwhile.
fn used_bytes(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| used_bytes(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| std::os::unix::fs::MetadataExt::blocks(&file) * 512),
    }
}
