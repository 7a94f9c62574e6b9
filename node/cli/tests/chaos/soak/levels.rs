//! What each process uses at most in each quarter. The data is bounded, so this must stop growing.
//!
//! The first quarter is the warm-up, in which the change feed's journal and the receipts build up. The later half of
//! the run is compared with the second quarter. A data folder grows until a checkpoint empties it, every few minutes
//! under this load, so its peaks are level although its size is not. A node that was killed or added has had less
//! time to grow, so each node is compared with the largest of them all.

use std::path::Path;
use std::time::Duration;
use std::{fmt, fs};

use gmu_client::NodeStatus;
use gmu_engine::limits::RECEIPT_RETENTION;

use super::table::{QUARTERS, Table};
use crate::cluster::Cluster;

const REFERENCE_QUARTER: usize = 1;
const TOLERATED_PERCENT: u64 = 20;

#[derive(Default)]
pub struct Levels {
    memory: Table,
    disk: Table,
    data: Table,
    files: Table,
    backup_memory: Table,
}

impl Levels {
    pub fn sample_processes(&mut self, quarter: usize, cluster: &Cluster, backup: u32) {
        for node in cluster.running() {
            let (name, process) = (format!("node-{node}"), cluster.process_id(node));
            let files = fs::read_dir(format!("/proc/{process}/fd")).unwrap().count();
            raise(self.memory.cell(&name, quarter), resident_kib(process));
            raise(self.disk.cell(&name, quarter), bytes_in(&cluster.path(node, "")) >> 10);
            raise(self.files.cell(&name, quarter), files as u64);
        }
        raise(self.backup_memory.cell("backup", quarter), resident_kib(backup));
    }

    /// The node's own count shows a leak of keys or pages long before its resident memory does.
    pub fn sample_data(&mut self, quarter: usize, status: &NodeStatus) {
        raise(self.data.cell(&status.name, quarter), status.memory.data_bytes >> 10);
    }

    /// Each with the least that its reference is taken to be. A log gets no checkpoint before it has 32 MiB, which
    /// takes longer on a slow machine. Small counts of files and buffers vary by more than the tolerance.
    fn measures(&self) -> [(&str, &Table, u64); 5] {
        [
            ("resident memory in KiB", &self.memory, 0),
            ("data folder in KiB", &self.disk, 32 << 10),
            ("keys and values in KiB", &self.data, 0),
            ("open files", &self.files, 64),
            ("the backup's resident memory in KiB", &self.backup_memory, 32 << 10),
        ]
    }

    pub fn check(&self, length: Duration) -> String {
        // Receipts are the last to reach their level, which they must have done within the reference quarter.
        let shortest = RECEIPT_RETENTION * QUARTERS as u32 / (REFERENCE_QUARTER as u32 + 1);
        if length < shortest {
            return format!("levels: not judged, since that takes {} minutes", shortest.as_secs() / 60);
        }
        for (measure, table, least) in self.measures() {
            let reference = table.rows.values().map(|peaks| peaks[REFERENCE_QUARTER]).fold(least, u64::max);
            let limit = reference + reference * TOLERATED_PERCENT / 100;
            for (name, peaks) in &table.rows {
                let is_level = peaks[REFERENCE_QUARTER + 1..].iter().all(|&peak| peak <= limit);
                assert!(is_level, "{measure} of {name} grew past {limit}: {peaks:?}");
            }
        }
        "levels: memory, disk and open files stayed level".to_owned()
    }
}

impl fmt::Display for Levels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.measures()
            .iter()
            .try_for_each(|(measure, table, _)| write!(f, "    {measure}, at most:\n{table}"))
    }
}

fn raise(peak: &mut u64, sample: u64) {
    *peak = sample.max(*peak);
}

fn resident_kib(process: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    size.expect("the process has ended by itself").trim().parse().unwrap()
}

/// A file that a checkpoint removes meanwhile counts as empty.
fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_in(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}
