//! Where pages are read from.

use gmu_engine::{Error, Host, Key, Scan, Stored, Transaction};

/// One consistent snapshot: the one that the header was read from.
#[expect(async_fn_in_trait, reason = "the future is `Send` whenever its source is")]
pub trait Source {
    /// The values of these keys.
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error>;
}

impl<H: Host> Source for Transaction<H> {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        self.get_many(keys).await
    }
}

impl<H: Host> Source for Scan<H> {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        self.get_many(keys).await
    }
}
