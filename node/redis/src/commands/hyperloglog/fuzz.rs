//! Any string can be given to the commands as a sketch.

use gmu_fuzz::{mutate, pick, within_memory};

use super::sketch::Sketch;

/// The shortest and the longest run of each kind.
const WORDS: &[&[u8]] = &[b"\0", b"\x3f", b"\x40\0", b"\x7f\xff", b"\x80", b"\x83", b"\xfc", b"\xff"];

fn read(stored: &[u8]) -> Option<Sketch> {
    let mut sketch = Sketch::default();
    within_memory(0, || sketch.merge(stored)).ok().map(|()| sketch)
}

#[test]
fn a_changed_sketch_is_refused_or_keeps_its_count_when_it_is_stored_again() {
    let originals = [0, 1, 10, 300, 5000u32].map(|count| {
        let mut sketch = Sketch::default();
        (0..count).for_each(|element| _ = sketch.add(&element.to_le_bytes()));
        sketch.encode()
    });
    gmu_fuzz::run(5, |rng| {
        let Some(sketch) = read(&mutate(pick(&originals, rng).as_slice(), WORDS, rng)) else { return false };
        let (count, stored) = (sketch.estimate(), sketch.encode());
        let again = read(&stored).unwrap();
        assert!(count >= 0 && again.estimate() == count && again.encode() == stored);
        true
    });
}
