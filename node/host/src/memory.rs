//! How much memory the node may use, and for what.

use std::fs;
use std::path::Path;

use gmu_intent::{CacheSettings, data_limit_bytes, shared_bytes};

/// Room for one request of the largest size, however small the limit.
const LEAST_REQUEST_BYTES: u64 = gmu_proto::MAX_REQUEST_BYTES as u64 + (1 << 20);

/// Shares of the limit. What they leave is for copies of requests on their way, and for the allocator.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// For keys and values.
    pub data_bytes: u64,
    /// For old versions and tombstones.
    pub garbage_bytes: u64,
    /// For the cache.
    pub cache_bytes: u64,
    /// For requests in progress.
    pub request_bytes: u64,
    /// For Lua interpreters.
    pub script_bytes: u64,
}

impl Budget {
    /// With no limit given, the container's or the machine's counts.
    pub fn of(limit_bytes: Option<u64>) -> Self {
        let limit_bytes = limit_bytes.unwrap_or_else(found_limit_bytes);
        let free = shared_bytes(limit_bytes);
        Self {
            data_bytes: data_limit_bytes(limit_bytes),
            garbage_bytes: (free / 10).min(256 << 20),
            cache_bytes: free / 5,
            request_bytes: (free / 32).clamp(LEAST_REQUEST_BYTES, 256 << 20),
            script_bytes: free / 16,
        }
    }

    /// A cache member gives its cache the room that a storage node gives its data.
    pub fn of_cache(limit_bytes: Option<u64>) -> Self {
        let budget = Self::of(limit_bytes);
        Self { data_bytes: 0, garbage_bytes: 0, cache_bytes: budget.data_bytes, ..budget }
    }

    /// The cluster's settings for the cache, with a size that this node has room for.
    pub fn fit_cache(&self, settings: CacheSettings) -> CacheSettings {
        CacheSettings { max_bytes: settings.max_bytes.min(self.cache_bytes), ..settings }
    }
}

/// The container's limit, or the machine's memory if that is less.
fn found_limit_bytes() -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let machine = fs::read_to_string("/proc/meminfo").ok().and_then(|meminfo| machine_bytes(&meminfo));
    cgroup_limit(Path::new("/sys/fs/cgroup"), &groups).into_iter().chain(machine).min().unwrap_or(4 << 30)
}

fn machine_bytes(meminfo: &str) -> Option<u64> {
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(total.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

/// The tightest limit of the process's group and those above it, under either version of cgroups.
/// A container often sees its own group as the root, which the walk upwards covers.
fn cgroup_limit(root: &Path, groups: &str) -> Option<u64> {
    let limits_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            "memory" => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| fs::read_to_string(mount.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limits_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(files: &[(&str, &str)], groups: &str) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        cgroup_limit(root.path(), groups)
    }

    #[test]
    fn a_pod_holds_as_much_data_as_the_manual_says() {
        assert_eq!([2048, 512, 256].map(|mib| Budget::of(Some(mib << 20)).data_bytes >> 20), [976, 208, 80]);
    }

    #[test]
    fn the_tightest_cgroup_limit_counts() {
        assert_eq!(limit(&[("memory.max", "1000\n")], "0::/\n"), Some(1000));
        assert_eq!(limit(&[("memory.max", "max\n")], "0::/\n"), None);
        assert_eq!(limit(&[("a/memory.max", "500\n"), ("a/b/memory.max", "max\n")], "0::/a/b\n"), Some(500));
        assert_eq!(
            limit(&[("memory/memory.limit_in_bytes", "700\n")], "3:cpu:/x\n4:memory:/pods/x\n"),
            Some(700)
        );
    }

    #[test]
    fn the_machine_is_read_in_bytes() {
        assert_eq!(machine_bytes("MemTotal:        2048 kB\nMemFree: 1 kB\n"), Some(2 << 20));
    }
}
