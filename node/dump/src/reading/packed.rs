//! The three layouts in which Redis packs many elements into one string.

use std::borrow::Cow;

use crate::Error;

const DAMAGED: Error = Error::Damaged("the elements of a packed block do not fit its header");
/// As a count in a header, it means that there are too many to count.
const UNCOUNTED: u16 = u16::MAX;

#[derive(Clone, Copy)]
pub enum Layout {
    /// Of Redis 7 and later, and of all streams.
    Listpack,
    /// Of Redis 6.
    Ziplist,
    /// Of a small set that has only integers.
    Integers,
}

enum Item<'a> {
    Text(&'a [u8]),
    Integer(i64),
}

/// The unread elements of a block.
pub struct Packed<'a> {
    layout: Layout,
    rest: &'a [u8],
    /// How many the header promises yet, if it says.
    left: Option<u32>,
    /// In a block of integers, the bytes of each.
    width: usize,
}

impl<'a> Packed<'a> {
    pub fn open(layout: Layout, block: &'a [u8]) -> Result<Self, Error> {
        Self::after_header(layout, block).ok_or(DAMAGED)
    }

    fn after_header(layout: Layout, block: &'a [u8]) -> Option<Self> {
        let mut packed = Self { layout, rest: block, left: None, width: 0 };
        let first = u32::from_le_bytes(packed.array()?) as usize;
        if let Layout::Integers = layout {
            (packed.width, packed.left) = (first, Some(u32::from_le_bytes(packed.array()?)));
            return matches!(first, 2 | 4 | 8).then_some(packed);
        }
        if let Layout::Ziplist = layout {
            let _offset_of_last: [u8; 4] = packed.array()?;
        }
        packed.left = Some(u16::from_le_bytes(packed.array()?)).filter(|&it| it != UNCOUNTED).map(u32::from);
        packed.rest = packed.rest.strip_suffix(b"\xFF")?;
        (first == block.len()).then_some(packed)
    }

    pub fn has_more(&self) -> Result<bool, Error> {
        let has_more = !self.rest.is_empty();
        if self.left.is_none_or(|left| (left > 0) == has_more) { Ok(has_more) } else { Err(DAMAGED) }
    }

    /// The next element as clients see it.
    pub fn text(&mut self) -> Result<Cow<'a, [u8]>, Error> {
        Ok(match self.item()? {
            Item::Text(text) => text.into(),
            Item::Integer(integer) => integer.to_string().into_bytes().into(),
        })
    }

    pub fn integer(&mut self) -> Result<i64, Error> {
        match self.item()? {
            Item::Integer(integer) => Ok(integer),
            Item::Text(_) => Err(Error::Damaged("a packed block has text where a number should be")),
        }
    }

    fn item(&mut self) -> Result<Item<'a>, Error> {
        self.left = self.left.map(|left| left.checked_sub(1).ok_or(DAMAGED)).transpose()?;
        let item = match self.layout {
            Layout::Listpack => self.listpack_item(),
            Layout::Ziplist => self.ziplist_item(),
            Layout::Integers => self.signed(self.width),
        };
        item.ok_or(DAMAGED)
    }

    fn listpack_item(&mut self) -> Option<Item<'a>> {
        let before = self.rest.len();
        let [first] = self.array()?;
        let mut with_next = |mask: u8| Some(u16::from_be_bytes([first & mask, self.array::<1>()?[0]]));
        let item = match first {
            0x00..0x80 => Item::Integer(first.into()),
            0x80..0xC0 => self.string((first & 0x3F).into())?,
            // Thirteen bits, of which the highest is the sign.
            0xC0..0xE0 => Item::Integer((((with_next(0x1F)? << 3) as i16) >> 3).into()),
            0xE0..0xF0 => with_next(0x0F).and_then(|length| self.string(length.into()))?,
            0xF0 => self.array().and_then(|length| self.string(u32::from_le_bytes(length)))?,
            0xF1..=0xF3 => self.signed(usize::from(first - 0xF1) + 2)?,
            0xF4 => self.signed(8)?,
            _ => return None,
        };
        // The item's size follows it, in digits of seven bits. For some sizes, older servers put a zero in front.
        let (size, mut stated) = (before - self.rest.len(), 0);
        for _ in 0..5 {
            stated = stated << 7 | usize::from(self.array::<1>()?[0] & 0x7F);
            if stated == size {
                return Some(item);
            }
        }
        None
    }

    fn ziplist_item(&mut self) -> Option<Item<'a>> {
        // The size of the item before, in one byte or five.
        if self.array()? == [0xFE] {
            self.array::<4>()?;
        }
        let [first] = self.array()?;
        match first {
            0x00..0x40 => self.string(first.into()),
            0x40..0x80 => {
                self.array().and_then(|[low]| self.string(u32::from_be_bytes([0, 0, first & 0x3F, low])))
            }
            0x80 => self.array().and_then(|length| self.string(u32::from_be_bytes(length))),
            0xC0 => self.signed(2),
            0xD0 => self.signed(4),
            0xE0 => self.signed(8),
            0xF0 => self.signed(3),
            0xF1..=0xFD => Some(Item::Integer((first - 0xF1).into())),
            0xFE => self.signed(1),
            _ => None,
        }
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.rest.split_off(..N)?.try_into().ok()
    }

    fn string(&mut self, length: u32) -> Option<Item<'a>> {
        self.rest.split_off(..length as usize).map(Item::Text)
    }

    /// A little-endian integer of one to eight bytes.
    fn signed(&mut self, width: usize) -> Option<Item<'a>> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.rest.split_off(..width)?);
        Some(Item::Integer(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
    }
}
