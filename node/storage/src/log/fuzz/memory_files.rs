//! A log's folder in memory.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Cursor, Read};
use std::rc::Rc;

use crate::log::{File, Files};

/// The bytes of each file, by its name.
pub type Image = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Default)]
pub struct MemoryFiles(pub Rc<RefCell<Image>>);

pub struct MemoryFile(MemoryFiles, String);

impl Files for MemoryFiles {
    type File = MemoryFile;

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.0.borrow().iter().map(|(name, bytes)| (name.clone(), bytes.len() as u64)).collect())
    }

    fn read(&self, name: &str) -> io::Result<impl Read> {
        Ok(Cursor::new(self.0.borrow()[name].clone()))
    }

    fn open(&self, name: &str) -> io::Result<MemoryFile> {
        self.0.borrow_mut().entry(name.to_owned()).or_default();
        Ok(MemoryFile(self.clone(), name.to_owned()))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let bytes = self.0.borrow_mut().remove(from).unwrap();
        self.0.borrow_mut().insert(to.to_owned(), bytes);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.borrow_mut().remove(name);
        Ok(())
    }
}

impl File for MemoryFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut image = self.0.0.borrow_mut();
        let mut file = Cursor::new(image.get_mut(&self.1).unwrap());
        file.set_position(offset);
        io::Write::write_all(&mut file, bytes)
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.0.0.borrow_mut().get_mut(&self.1).unwrap().truncate(length as usize);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}
