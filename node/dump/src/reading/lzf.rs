//! LZF, which compresses the longer strings of a dump. The `lzf` crate is deprecated.

/// None unless `input` gives exactly `length` bytes. Three bytes give at most 264.
pub fn decompress(mut input: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut output = Vec::new();
    while let Some(&control) = input.split_off_first() {
        let (high, low) = (usize::from(control >> 5), usize::from(control & 0x1F));
        if high == 0 {
            output.extend_from_slice(input.split_off(..low + 1)?);
        } else {
            let extra = if high == 7 { *input.split_off_first()? } else { 0 };
            let distance = (low << 8 | usize::from(*input.split_off_first()?)) + 1;
            let start = output.len().checked_sub(distance)?;
            // A copy may overlap what it writes, and then repeats it.
            let end = output.len() + high + usize::from(extra) + 2;
            while output.len() < end {
                output.extend_from_within(start..output.len().min(start + end - output.len()));
            }
        }
        if output.len() > length {
            return None;
        }
    }
    (output.len() == length).then_some(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_may_overlap_its_own_output_but_not_reach_before_it() {
        assert_eq!(decompress(b"\x02abc\xE0\x01\x02\x00!", 14).unwrap(), b"abcabcabcabca!");
        for (input, length) in [(&b"\x00a\x20\x01"[..], 4), (b"\x02ab", 3), (b"\x00a", 2), (b"\x01ab", 1)] {
            assert_eq!(decompress(input, length), None);
        }
    }
}
