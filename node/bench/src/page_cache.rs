//! Keeps the kernel from serving a core's disk out of memory, as the memory limit of a pod does.

use std::path::Path;

/// Drops the cached pages of all files under a folder. Files come and go meanwhile, so failures mean nothing.
pub fn drop_under(path: &Path) {
    match path.read_dir() {
        Ok(entries) => entries.flatten().for_each(|entry| drop_under(&entry.path())),
        #[cfg(target_os = "linux")]
        Err(_) if let Ok(file) = std::fs::File::open(path) => {
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
        Err(_) => {}
    }
}
