//! Writes a listpack, the only layout that Redis reads a stream's entries from.

/// The sizes of an item that just fit two, three and four digits of seven bits.
const DISPUTED_SIZES: [usize; 3] = [0x3FFF, 0x1F_FFFF, 0xFFF_FFFF];
const LONG_TEXT_HEAD_BYTES: usize = 5;

/// Servers disagree on how a stream holds a field or a value of exactly 16,378 or 2,097,146 bytes. Neither kind reads
/// the other's, and the version of a file does not tell them apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Servers {
    /// Such as Redis 7.0, which puts a zero before the size of such an item.
    #[default]
    Older,
    /// Such as Redis 8.8 and Valkey 9.1.
    Newer,
}

impl Servers {
    pub(super) fn disagree_on(text: &[u8]) -> bool {
        DISPUTED_SIZES.contains(&(LONG_TEXT_HEAD_BYTES + text.len()))
    }
}

pub struct Listpack {
    servers: Servers,
    items: Vec<u8>,
    count: usize,
}

impl Listpack {
    pub fn new(servers: Servers) -> Self {
        Self { servers, items: Vec::new(), count: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.items.len()
    }

    pub fn push_integer(&mut self, integer: i64) {
        match integer {
            0..0x80 => self.push(&[integer as u8], &[]),
            -0x8000..0x8000 => self.push(&[0xF1], &integer.to_le_bytes()[..2]),
            _ => self.push(&[0xF4], &integer.to_le_bytes()),
        }
    }

    pub fn push_text(&mut self, text: &[u8]) {
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match text.len() {
            0..0x40 => self.push(&[0x80 | a], text),
            0x40..0x1000 => self.push(&[0xE0 | b, a], text),
            _ => self.push(&[0xF0, a, b, c, d], text),
        }
    }

    /// The item's size follows it, in digits of seven bits.
    fn push(&mut self, head: &[u8], body: &[u8]) {
        let size = head.len() + body.len();
        let has_zero = self.servers == Servers::Older && DISPUTED_SIZES.contains(&size);
        let digits = size.ilog2() as usize / 7 + 1 + usize::from(has_zero);
        self.items.extend_from_slice(head);
        self.items.extend_from_slice(body);
        for place in (0..digits).rev() {
            let follows_another = if place + 1 < digits { 0x80 } else { 0 };
            self.items.push((size >> (7 * place)) as u8 & 0x7F | follows_another);
        }
        self.count += 1;
    }

    /// The block with these items and then those of `rest`.
    pub fn finish_with(self, rest: &Self) -> Vec<u8> {
        let bytes = (7 + self.bytes() + rest.bytes()) as u32;
        let count = u16::try_from(self.count + rest.count).unwrap_or(u16::MAX);
        [&bytes.to_le_bytes()[..], &count.to_le_bytes(), &self.items, &rest.items, b"\xFF"].concat()
    }
}
