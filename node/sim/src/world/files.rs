//! A folder in memory, which a power cut tears.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read};
use std::rc::Rc;

use gmu_storage::log::{File, Files};

/// Clones are the same folder.
#[derive(Clone, Default)]
pub struct SimFiles(Rc<RefCell<BTreeMap<String, SimFile>>>);

#[derive(Clone, Default)]
pub struct SimFile(Rc<RefCell<Written>>);

#[derive(Clone, Default)]
struct Written {
    bytes: Vec<u8>,
    /// The bytes from here on are only in the kernel's cache.
    synced: usize,
}

impl SimFiles {
    /// Another folder with the same contents.
    pub fn copy(&self) -> Self {
        let copy = |(name, file): (&String, &SimFile)| (name.clone(), SimFile(Rc::new((*file.0).clone())));
        Self(Rc::new(RefCell::new(self.0.borrow().iter().map(copy).collect())))
    }

    /// What was not synced is cut short anywhere, and may have a hole in it, since a disk writes in any order.
    pub fn cut_power(&self, random: &mut fastrand::Rng) {
        for file in self.0.borrow().values() {
            let Written { bytes, synced } = &mut *file.0.borrow_mut();
            bytes.truncate(if random.bool() { *synced } else { random.usize(*synced..=bytes.len()) });
            let hole = random.usize(*synced..=bytes.len());
            bytes.iter_mut().skip(hole).take(random.usize(..64)).for_each(|byte| *byte = 0);
            *synced = bytes.len();
        }
    }
}

impl Files for SimFiles {
    type File = SimFile;

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self
            .0
            .borrow()
            .iter()
            .map(|(name, file)| (name.clone(), file.0.borrow().bytes.len() as u64))
            .collect())
    }

    fn read(&self, name: &str) -> io::Result<impl Read> {
        Ok(Cursor::new(self.0.borrow().get(name).ok_or(ErrorKind::NotFound)?.0.borrow().bytes.clone()))
    }

    fn open(&self, name: &str) -> io::Result<SimFile> {
        Ok(self.0.borrow_mut().entry(name.to_owned()).or_default().clone())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.0.borrow_mut();
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.borrow_mut().remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }
}

impl File for SimFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (written, start) = (&mut self.0.borrow_mut().bytes, offset as usize);
        written.resize(written.len().max(start + bytes.len()), 0);
        written[start..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        let mut written = self.0.borrow_mut();
        written.bytes.truncate(length as usize);
        written.synced = written.synced.min(written.bytes.len());
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let mut written = self.0.borrow_mut();
        written.synced = written.bytes.len();
        Ok(())
    }
}
