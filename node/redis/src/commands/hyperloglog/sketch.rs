//! A HyperLogLog with Redis's hash, string format and estimator, so that either can go on with the other's.
//!
//! The string is `HYLL`, a byte for the encoding, three unused bytes, a cached count in eight, and the registers:
//!
//! | Encoding | Registers |
//! |---|---|
//! | 0, dense | Six bits each, from the low bits of each byte up. |
//! | 1, sparse | Runs of `x` + 1: `00xxxxxx` and `01xxxxxx xxxxxxxx` of zeros, and `1vvvvvxx` of `v` + 1. |

use crate::fault::{CommandResult, Fault};

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// A register holds the place of the first set bit among the rest of a hash, counted from 1.
const HIGHEST: usize = 64 - INDEX_BITS as usize + 1;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = REGISTERS * 6 / 8;
/// Redis's default for `hll-sparse-max-bytes`.
const MOST_SPARSE_BYTES: usize = 3000;
const HIGHEST_SPARSE: u8 = 32;

const NOT_A_SKETCH: Fault = Fault::error_reply("WRONGTYPE Key is not a valid HyperLogLog string value.");
const DAMAGED: Fault = Fault::error_reply("INVALIDOBJ Corrupted HLL object detected");

pub struct Sketch {
    registers: Vec<u8>,
    /// One that has been dense stays so.
    is_dense: bool,
}

impl Default for Sketch {
    fn default() -> Self {
        Self { registers: vec![0; REGISTERS], is_dense: false }
    }
}

impl Sketch {
    /// Says whether a register has changed.
    pub fn add(&mut self, element: &[u8]) -> bool {
        let hash = murmur_64a(element);
        let value = (hash >> INDEX_BITS | 1 << (HIGHEST - 1)).trailing_zeros() as u8 + 1;
        let register = &mut self.registers[hash as usize % REGISTERS];
        let is_higher = value > *register;
        *register = value.max(*register);
        is_higher
    }

    /// Adds the elements of a stored one, in a time that follows its length.
    pub fn merge(&mut self, stored: &[u8]) -> CommandResult<()> {
        match stored.split_first_chunk::<HEADER_BYTES>() {
            Some(([b'H', b'Y', b'L', b'L', 0, ..], packed)) if packed.len() == DENSE_BYTES => {
                self.is_dense = true;
                for (four, &[a, b, c]) in self.registers.chunks_exact_mut(4).zip(packed.as_chunks().0) {
                    let bits = u32::from_le_bytes([a, b, c, 0]);
                    for (place, register) in four.iter_mut().enumerate() {
                        *register = (*register).max((bits >> (6 * place)) as u8 & 0x3f);
                    }
                }
                Ok(())
            }
            Some(([b'H', b'Y', b'L', b'L', 1, ..], runs)) => self.merge_runs(runs).ok_or(DAMAGED),
            _ => Err(NOT_A_SKETCH),
        }
    }

    /// None unless the runs cover exactly all registers.
    fn merge_runs(&mut self, runs: &[u8]) -> Option<()> {
        let (mut bytes, mut rest) = (runs.iter().copied(), &mut self.registers[..]);
        while let Some(byte) = bytes.next() {
            let (value, length) = match byte >> 6 {
                0 => (0, usize::from(byte)),
                1 => (0, usize::from(u16::from_be_bytes([byte & 0x3f, bytes.next()?]))),
                _ => ((byte >> 2 & 0x1f) + 1, usize::from(byte & 3)),
            };
            let run = rest.split_off_mut(..length + 1)?;
            if value > 0 {
                run.iter_mut().for_each(|register| *register = value.max(*register));
            }
        }
        rest.is_empty().then_some(())
    }

    pub fn encode(&self) -> Vec<u8> {
        self.sparse().unwrap_or_else(|| {
            let mut out = header(0);
            for four in self.registers.chunks_exact(4) {
                let bits = four.iter().rev().fold(0, |bits, &register| bits << 6 | u32::from(register));
                out.extend_from_slice(&bits.to_le_bytes()[..3]);
            }
            out
        })
    }

    fn sparse(&self) -> Option<Vec<u8>> {
        let mut out = (!self.is_dense).then(|| header(1))?;
        for run in self.registers.chunk_by(u8::eq) {
            match (run[0], run.len() - 1) {
                (0, length @ ..64) => out.push(length as u8),
                (0, length) => out.extend((0x4000 | length as u16).to_be_bytes()),
                (value @ ..=HIGHEST_SPARSE, _) => {
                    out.extend(run.chunks(4).map(|part| 0x80 | (value - 1) << 2 | (part.len() - 1) as u8))
                }
                _ => return None,
            }
        }
        (out.len() <= MOST_SPARSE_BYTES).then_some(out)
    }

    /// The improved raw estimator of Otmar Ertl's "New cardinality estimation algorithms for HyperLogLog sketches".
    pub fn estimate(&self) -> i64 {
        let (mut counts, all) = ([0u32; 64], REGISTERS as f64);
        self.registers.iter().for_each(|&register| counts[usize::from(register)] += 1);
        let counts = counts.map(f64::from);
        let top = all * tau((all - counts[HIGHEST]) / all);
        let sum = counts[1..HIGHEST].iter().rev().fold(top, |sum, count| (sum + count) * 0.5);
        (0.5 / std::f64::consts::LN_2 * all * all / (sum + all * sigma(counts[0] / all))).round() as i64
    }
}

/// The highest bit of the cached count marks it as out of date.
fn header(encoding: u8) -> Vec<u8> {
    [&b"HYLL"[..], &[encoding, 0, 0, 0], &(1u64 << 63).to_le_bytes()].concat()
}

/// The correction for the share of the registers that are zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight, mut sum) = (share, 1.0, share);
    loop {
        power *= power;
        let next = sum + power * weight;
        if next == sum {
            return sum;
        }
        (sum, weight) = (next, weight * 2.0);
    }
}

/// The correction for the registers that are full, from the share of the others.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight, mut sum) = (share, 0.5, 1.0 - share);
    loop {
        root = root.sqrt();
        let next = sum - (1.0 - root).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, weight) = (next, weight * 0.5);
    }
}

/// Austin Appleby's MurmurHash64A, with Redis's seed. Stored data depends on it.
fn murmur_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let (scale, fold) = (|it: u64| it.wrapping_mul(0xc6a4_a793_5bd1_e995), |it: u64| it ^ it >> 47);
    let (words, tail) = bytes.as_chunks();
    let mix = |hash, word: &[u8; 8]| scale(hash ^ scale(fold(scale(u64::from_le_bytes(*word)))));
    let mut hash = words.iter().fold(SEED ^ scale(bytes.len() as u64), mix);
    if !tail.is_empty() {
        hash = scale(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scale(fold(hash)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_element_has_the_bytes_that_redis_gives_it() {
        let mut sketch = Sketch::default();
        assert!(sketch.add(b"a") && !sketch.add(b"a"));
        assert_eq!(sketch.encode(), b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80q\xa6\x84NW");
    }

    #[test]
    fn any_dense_registers_give_a_count() {
        for byte in 0..=u8::MAX {
            let (mut sketch, stored) = (Sketch::default(), [header(0), vec![byte; DENSE_BYTES]].concat());
            sketch.merge(&stored).unwrap();
            assert_eq!((sketch.estimate() > 0, sketch.encode()), (byte > 0, stored));
        }
    }

    #[test]
    fn runs_must_cover_exactly_all_registers() {
        let merge = |runs: &[u8]| Sketch::default().merge(&[&header(1), runs].concat());
        assert_eq!(merge(b"\x7f\xfe\x80"), Ok(()));
        for runs in [&b""[..], b"\x7f", b"\x7f\xfe", b"\x7f\xfe\x81", b"\x7f\xff\0"] {
            assert_eq!(merge(runs), Err(DAMAGED), "{runs:?}");
        }
    }
}
