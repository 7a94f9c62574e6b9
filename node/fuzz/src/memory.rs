//! Finds decoders that take memory for what an input announces, and not for what it has.

/// Does the work, and fails if this thread holds more than so many further bytes at any moment of it.
#[track_caller]
pub fn within_memory<T>(most_bytes: usize, work: impl FnOnce() -> T) -> T {
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(work())).bytes_max;
    assert!(peak <= most_bytes as u64, "it took {peak} bytes of memory; the limit is {most_bytes}");
    result.expect("the work has been done")
}
