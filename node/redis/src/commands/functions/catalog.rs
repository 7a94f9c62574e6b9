//! How libraries are stored: in hidden keys, which every node reads and every backup has.
//!
//! | Key | Value |
//! |---|---|
//! | `functions/SCOPE` | The *catalog*. For each library, a line with its name, digest, length and functions. |
//! | `functions/SCOPE/DIGEST` | A library's code. |
//!
//! Both are part of cluster version 2. Every change writes the catalog, so changes take turns.

use bytes::Bytes;
use foldhash::HashSet;
use gmu_engine::{Error, Freshness, Key, Value};
use gmu_intent::ClusterVersion;

use crate::commands::scripts::read_apart;
use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::limits::{LIBRARIES, LIBRARIES_BYTES};
use crate::lua::{self, Library};
use crate::scope::Scope;

/// Every call reads the catalog.
const MOST_CATALOG_BYTES: usize = 256 << 10;
const DAMAGED: Fault =
    Fault::error_reply("ERR the stored functions are damaged; FUNCTION FLUSH removes them");

/// One scope's libraries, with changes that are not stored yet.
pub struct Catalog {
    scope: Scope,
    pub entries: Vec<Entry>,
    /// The digests that the stored catalog has.
    stored: Vec<String>,
    added: Vec<Library>,
}

pub struct Entry {
    pub name: String,
    digest: String,
    length: usize,
    pub functions: Vec<String>,
}

fn catalog_key(scope: Scope) -> Key {
    Key::of_setting(&format!("functions/{}", scope.number()))
}

fn code_key(scope: Scope, digest: &str) -> Key {
    Key::of_setting(&format!("functions/{}/{digest}", scope.number()))
}

fn has_functions(db: &Db) -> bool {
    db.server.handle.cluster_version() >= ClusterVersion::SECOND
}

impl Entry {
    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ').map(String::from);
        let (name, digest, length) = (words.next()?, words.next()?, words.next()?.parse().ok()?);
        Some(Self { name, digest, length, functions: words.collect() })
    }

    fn line(&self) -> String {
        format!("{} {} {} {}\n", self.name, self.digest, self.length, self.functions.join(" "))
    }
}

impl Catalog {
    /// That of the client, in the transaction.
    pub async fn read(db: &mut Db) -> CommandResult<Self> {
        let scope = db.client.scope(&db.server)?;
        let value = if has_functions(db) { db.get(&catalog_key(scope)).await? } else { None };
        let bytes = value.unwrap_or_default().bytes;
        let entries = Vec::from_iter(String::from_utf8_lossy(&bytes).lines().filter_map(Entry::parse));
        let stored = entries.iter().map(|entry| entry.digest.clone()).collect();
        Ok(Self { scope, entries, stored, added: Vec::new() })
    }

    pub async fn libraries(&self, db: &mut Db) -> CommandResult<Vec<Library>> {
        let keys = Vec::from_iter(self.entries.iter().map(|entry| code_key(self.scope, &entry.digest)));
        let codes = db.tx.get_many(&keys).await?.into_iter();
        codes.map(|code| Library::new(code.ok_or(DAMAGED)?.value.bytes)).collect()
    }

    /// Says whether it had that library.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.entries.extract_if(.., |entry| entry.name.as_bytes() == name).count() > 0
    }

    pub async fn add(&mut self, db: &mut Db, library: Library) -> CommandResult<()> {
        let Library { name, code, digest } = &library;
        let bytes = code.len() + self.entries.iter().map(|entry| entry.length).sum::<usize>();
        if self.entries.iter().any(|entry| entry.name == *name) {
            return Err(Fault::err(format_args!("Library '{name}' already exists")));
        } else if self.entries.len() >= LIBRARIES || bytes > LIBRARIES_BYTES {
            return Err(Fault::err(format_args!(
                "there may be {LIBRARIES} libraries, with {LIBRARIES_BYTES} bytes together; delete one"
            )));
        }
        let functions = Vec::from_iter(lua::signatures(db, &library).await?.into_iter().map(|it| it.name));
        let taken = self.entries.iter().flat_map(|entry| &entry.functions);
        let taken = HashSet::from_iter(taken.map(|name| name.to_ascii_lowercase()));
        if functions.is_empty() {
            return Err(Fault::err("No functions registered"));
        } else if let Some(name) = functions.iter().find(|name| taken.contains(&name.to_ascii_lowercase())) {
            return Err(Fault::err(format_args!("Function {name} already exists")));
        }
        self.entries.push(Entry {
            name: name.clone(),
            digest: digest.clone(),
            length: code.len(),
            functions,
        });
        self.added.push(library);
        if self.entries.iter().map(|entry| entry.line().len()).sum::<usize>() > MOST_CATALOG_BYTES {
            return Err(Fault::err(format_args!(
                "the names of all functions may have {MOST_CATALOG_BYTES} bytes together; delete a library"
            )));
        }
        Ok(())
    }

    pub fn save(self, db: &mut Db) -> CommandResult<()> {
        let Self { scope, entries, stored, added } = self;
        if entries.iter().map(|entry| &entry.digest).eq(&stored) {
            return Ok(());
        }
        db.server.require_second_version("a library of functions")?;
        let mut gone = stored.iter().filter(|digest| entries.iter().all(|entry| entry.digest != **digest));
        gone.try_for_each(|digest| db.delete(code_key(scope, digest)))?;
        added.into_iter().try_for_each(|it| db.put(code_key(scope, &it.digest), it.code.into()))?;
        match String::from_iter(entries.iter().map(Entry::line)) {
            text if text.is_empty() => db.delete(catalog_key(scope)),
            text => db.put(catalog_key(scope), text.into()),
        }
    }
}

/// The client's library that has this function.
pub async fn library_of(db: &mut Db, function: &[u8]) -> CommandResult<Library> {
    let scope = Some(db.client.scope(&db.server)?).filter(|_| has_functions(db)).ok_or(lua::NO_FUNCTION)?;
    for freshness in [db.client.freshness, Freshness::Fresh] {
        let catalog = read_for_call(db, catalog_key(scope), freshness).await?.unwrap_or_default();
        let has_it =
            |line: &&str| line.split(' ').skip(3).any(|it| it.as_bytes().eq_ignore_ascii_case(function));
        let text = str::from_utf8(&catalog).map_err(|_| DAMAGED)?;
        if let Some((name, rest)) = text.lines().find(has_it).and_then(|line| line.split_once(' ')) {
            let digest = rest.split(' ').next().unwrap_or_default();
            // Without its code, the library has been replaced between the two reads.
            let code = read_for_call(db, code_key(scope, digest), freshness).await?.ok_or(Error::Conflict)?;
            return Ok(Library { name: name.to_owned(), code, digest: digest.to_owned() });
        }
        db.scripts.retain(|(key, _)| *key != catalog_key(scope));
    }
    Err(lua::NO_FUNCTION)
}

/// Apart from the transaction, unless that has used the key. Otherwise all calls would share a key.
async fn read_for_call(db: &mut Db, key: Key, freshness: Freshness) -> CommandResult<Option<Bytes>> {
    let value: Option<Value> = match db.tx.has_value(&key) {
        Some(_) => db.get(&key).await?,
        None => read_apart(db, key, freshness).await?.map(|stored| stored.value),
    };
    Ok(value.map(|value| value.bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_catalog_has_the_keys_and_lines_of_version_2() {
        let entry = Entry::parse("shop 0a1b 42 buy sell").unwrap();
        assert_eq!((&*entry.name, &*entry.digest, entry.length), ("shop", "0a1b", 42));
        assert_eq!(entry.line(), "shop 0a1b 42 buy sell\n");
        assert_eq!(catalog_key(Scope::COMMON).as_bytes(), b"functions/0");
        let scope = Scope::of_database(gmu_engine::Database::FIRST);
        assert_eq!(code_key(scope, &entry.digest).as_bytes(), b"functions/1/0a1b");
    }
}
