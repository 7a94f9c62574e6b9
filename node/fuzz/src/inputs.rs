//! Makes inputs, mostly by damaging valid ones.

use fastrand::Rng;

/// The longest run of bytes that one change touches.
const RUN_BYTES: usize = 12;

/// One of these.
pub fn pick<'a, T>(choices: &'a [T], rng: &mut Rng) -> &'a T {
    &choices[rng.usize(..choices.len())]
}

/// Up to so many random bytes.
pub fn noise(most_bytes: usize, rng: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; rng.usize(..=most_bytes)];
    rng.fill(&mut bytes);
    bytes
}

/// A number of any size. Half of them lie beside a power of two, where sums overflow and encodings change.
pub fn number(rng: &mut Rng) -> u64 {
    match rng.u8(..4) {
        0 => pick(&[0u64, 1 << 31, 1 << 32, 1 << 63], rng).wrapping_add_signed(rng.i64(-2..=1)),
        1 => (1u64 << rng.u32(..64)).wrapping_add_signed(rng.i64(-2..=1)),
        _ => rng.u64(..) >> rng.u32(..64),
    }
}

/// The original with one to three changes, or now and then something that owes nothing to it.
///
/// `words` are byte strings that mean something in the format, such as its markers and its extreme lengths.
pub fn mutate(original: &[u8], words: &[&[u8]], rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..40) {
        0 => noise(64, rng),
        1 => (0..rng.usize(..16)).flat_map(|_| *pick(words, rng)).copied().collect(),
        _ => {
            let mut bytes = original.to_vec();
            (0..*pick(&[1, 1, 2, 3], rng)).for_each(|_| change(&mut bytes, words, rng));
            bytes
        }
    }
}

fn change(bytes: &mut Vec<u8>, words: &[&[u8]], rng: &mut Rng) {
    let word = *pick(words, rng);
    let Some(start) = rng.choice(0..bytes.len()) else { return bytes.extend(word) };
    let end = bytes.len().min(start + rng.usize(1..=RUN_BYTES));
    let (replaced, new) = match rng.u8(..14) {
        0 | 1 => (1, vec![bytes[start] ^ 1 << rng.u8(..8)]),
        2 => (1, vec![rng.u8(..30)]),
        3 => (1, vec![bytes[start].wrapping_add_signed(*pick(&[-1, 1], rng))]),
        4 => (0, word.to_vec()),
        5 => (1, word.to_vec()),
        6 => (word.len(), word.to_vec()),
        7 => (end - start, vec![*pick(&[0, 0xFF], rng); end - start]),
        8 => return rng.fill(&mut bytes[start..end]),
        9 => (end - start, Vec::new()),
        10 => (0, bytes[rng.usize(..bytes.len())..].iter().take(RUN_BYTES).copied().collect()),
        11 => (0, bytes[start..end].repeat(rng.usize(1..8))),
        12 => return bytes.truncate(start),
        _ => return bytes.extend(word),
    };
    bytes.splice(start..bytes.len().min(start + replaced), new);
}
