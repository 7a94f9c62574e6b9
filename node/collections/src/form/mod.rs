//! Collections as the clients of gRPC and HTTP get and put them: in the *form* that [`gmu_proto::form`] defines.

mod adding;
#[cfg(test)]
mod fuzz;
mod reading;
#[cfg(test)]
mod tests;

use gmu_engine::{Error, Forms, Host, Key, Kind, Stored, Transaction, Value};
use gmu_proto::v1::Type;

pub use self::reading::{Reader, whole};
use crate::Source;

/// The type that clients see.
pub fn type_of(kind: Kind) -> Type {
    match kind {
        Kind::String => Type::String,
        Kind::Hash | Kind::PagedHash => Type::Hash,
        Kind::List => Type::List,
        Kind::Set => Type::Set,
        Kind::SortedSet => Type::SortedSet,
        Kind::Stream => Type::Stream,
    }
}

/// The kind of a value that holds a form of this type. The form of a hash is a flat hash.
pub fn kind_of(r#type: Type) -> Kind {
    match r#type {
        Type::String => Kind::String,
        Type::Hash => Kind::Hash,
        Type::List => Kind::List,
        Type::Set => Kind::Set,
        Type::SortedSet => Kind::SortedSet,
        Type::Stream => Kind::Stream,
    }
}

/// Replaces a header by what a cache of the first release can decode, and says whether there is such a value.
///
/// A hash becomes flat. A listing of keys has headers without their bytes, and there any other collection passes as a
/// string, so that it is still counted and flushed.
pub async fn fit_first_version(source: &mut impl Source, value: &mut Value) -> Result<bool, Error> {
    match value.kind {
        Kind::String | Kind::Hash => {}
        Kind::PagedHash if value.bytes.is_empty() => value.kind = Kind::Hash,
        _ if value.bytes.is_empty() => value.kind = Kind::String,
        Kind::PagedHash => match whole(source, value).await {
            Err(Error::CollectionTooLarge | Error::Damaged) => return Ok(false),
            flat => *value = flat?,
        },
        Kind::List | Kind::Set | Kind::SortedSet | Kind::Stream => return Ok(false),
    }
    Ok(true)
}

/// Lets transactions get and put collections in their forms.
pub struct Netstrings;

impl<H: Host> Forms<H> for Netstrings {
    async fn show(
        &self,
        transaction: &mut Transaction<H>,
        key: &Key,
        header: &Value,
    ) -> Result<Value, Error> {
        whole(&mut PagesOf { transaction, key }, header).await
    }

    async fn add(
        &self,
        transaction: &mut Transaction<H>,
        key: &Key,
        old: Option<Value>,
        value: &Value,
    ) -> Result<(), Error> {
        for (place, (key, new)) in
            adding::add(transaction, key.clone(), old, value).await?.into_iter().enumerate()
        {
            match new {
                Some(header) if place == 0 => {
                    transaction.put(key, Value { deadline: value.deadline, ..header })?
                }
                Some(page) => transaction.put(key, page)?,
                None => transaction.delete(key)?,
            }
        }
        Ok(())
    }
}

/// The pages of the collection that a transaction has just read under a key. They count against none of its limits.
pub struct PagesOf<'a, H: Host> {
    /// The transaction.
    pub transaction: &'a mut Transaction<H>,
    /// The user's key.
    pub key: &'a Key,
}

impl<H: Host> Source for PagesOf<'_, H> {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        self.transaction.get_guarded(self.key, keys).await
    }
}

impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Self {
        match error {
            crate::Error::WrongKind => Self::Misfit,
            crate::Error::Damaged => Self::Damaged,
            crate::Error::Engine(error) => error,
        }
    }
}
