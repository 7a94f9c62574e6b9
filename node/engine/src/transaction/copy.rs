//! Reads the stored form of a partition for a backup, a piece at a time and with no snapshot to hold.

use super::host::Host;
use super::pages::Pages;
use super::snapshot_reader::SnapshotReader;
use crate::clock::Freshness;

use crate::key::{Key, Space};
use crate::range::Range;
use crate::version::Stored;
use crate::{Error, Session};

/// The size past which a piece ends.
const PIECE_BYTES: usize = 1 << 20;

/// The next keys of a partition, hidden and overdue ones too, from a fresh snapshot. It also says whether more may
/// follow.
pub async fn copy_rows<H: Host>(
    host: H,
    partition: u8,
    after: Option<&Key>,
) -> Result<(Vec<(Key, Stored)>, bool), Error> {
    let mut reader = SnapshotReader::begin(host, Freshness::Fresh, &Session::default()).await?;
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for (space, database) in Space::backed_up() {
        let range = Range::of_space(space).in_database(database).within(partition..=partition);
        let range = match after {
            Some(key) if key.space_byte() == space.byte(database) => range.after(key.clone()),
            Some(key) if key.space_byte() > space.byte(database) => continue,
            _ => range,
        };
        let mut pages = Pages::open(&mut reader, &range, true).await?;
        while let page = pages.next(&mut reader).await?
            && !page.is_empty()
        {
            bytes += page
                .iter()
                .map(|(key, stored)| key.encoded().len() + stored.value.bytes.len())
                .sum::<usize>();
            rows.extend(page);
            if bytes >= PIECE_BYTES {
                return Ok((rows, true));
            }
        }
    }
    Ok((rows, false))
}
