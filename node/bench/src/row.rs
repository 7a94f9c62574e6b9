//! The values of all workloads: a few numbers, padded to a realistic size.

use bytes::Bytes;

#[derive(Clone, Debug, PartialEq)]
pub struct Row(pub Bytes);

impl Row {
    pub fn new(fields: &[i64], bytes: usize) -> Self {
        let mut row: Vec<u8> = fields.iter().flat_map(|field| field.to_le_bytes()).collect();
        row.resize(bytes.max(row.len()), b'.');
        Self(row.into())
    }

    /// A field that is missing reads as a number that no check expects.
    pub fn field(&self, place: usize) -> i64 {
        self.0.as_chunks().0.get(place).map_or(i32::MIN.into(), |&field| i64::from_le_bytes(field))
    }

    /// A copy with amounts added to some fields.
    pub fn plus(&self, changes: &[(usize, i64)]) -> Self {
        let mut row = self.0.to_vec();
        for &(place, amount) in changes {
            if let Some(field) = row.as_chunks_mut().0.get_mut(place) {
                *field = (self.field(place) + amount).to_le_bytes();
            }
        }
        Self(row.into())
    }
}
