//! Reads a HyperLogLog's string. Two that are equal may differ in the cached count, and in how their runs are cut.

/// None if it is no HyperLogLog.
pub fn registers(string: &[u8]) -> Option<Vec<u8>> {
    let (header, mut body) = string.strip_prefix(b"HYLL")?.split_at_checked(12)?;
    if header[0] == 0 {
        let bit = |place: usize| body[place / 8] >> (place % 8) & 1;
        let register = |index: usize| (0..6).map(|place| bit(6 * index + place) << place).sum();
        return Some((0..body.len() * 8 / 6).map(register).collect());
    }
    let mut registers = Vec::new();
    while let Some(&byte) = body.split_off_first() {
        let (value, length) = match byte {
            ..64 => (0, usize::from(byte)),
            64..128 => (0, usize::from(byte - 64) * 256 + usize::from(*body.split_off_first()?)),
            128.. => ((byte - 128) / 4 + 1, usize::from(byte % 4)),
        };
        registers.resize(registers.len() + length + 1, value);
    }
    Some(registers)
}
