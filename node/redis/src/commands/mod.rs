//! The commands. Each takes its arguments without its name, as many as its row in the table allows.

mod algebra;
mod bits;
mod channels;
mod client;
mod client_list;
mod collections;
mod config;
mod counters;
mod databases;
mod expiry;
mod functions;
mod geo;
mod hashes;
mod hyperloglog;
mod info;
mod inspection;
mod key_places;
mod keys;
mod listing;
mod lists;
mod payloads;
mod pops;
mod random;
mod scripts;
mod server;
mod sets;
mod settings;
mod slow_log;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod subsequence;
mod table;
mod tracking;
mod waiting;
mod watch;

use bytes::Bytes;
use futures::future::BoxFuture;
use gmu_engine::{Database, Key};
use gmu_host::bus::Sort;
use gmu_host::security::{Denial, Role};

pub use self::channels::await_bus;
use self::key_places::Keys;
pub use self::server::REDIS_VERSION;
pub use self::strings::string_reply;
pub use self::tracking::switch_tracking;
pub use self::waiting::Wait;
pub use self::watch::Watched;
use super::Server;
use super::db::{Client, Db, key_in};
use super::fault::{CommandResult, Fault, quoted};
use super::parser::Words;
use super::reply::Reply;

pub struct Command {
    name: &'static str,
    /// How many words it has, with its name. A negative arity, -n, means at least n words.
    arity: i64,
    pub access: Access,
    keys: Keys,
    pub run: Run,
}

/// What a command does to the store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Nothing, and scripts may call it.
    Inform,
    /// It is about the connection or the server, so scripts may not call it.
    Manage,
    /// It only reads its keys, so after READONLY it may use the cache.
    Read,
    /// It reads its keys, and may write them.
    Update,
    /// It writes its keys, as a rule without reading them.
    Overwrite,
    /// It reads which keys there are.
    List,
    /// It deletes or moves all of them.
    Sweep,
    /// It remembers the versions of its keys, for the next EXEC.
    Watch,
    /// It runs a script, which is judged by the commands that it calls.
    Script,
}

#[derive(Clone, Copy)]
pub enum Run {
    /// In a transaction.
    Data(for<'a> fn(&'a mut Db, &'a [Bytes]) -> BoxFuture<'a, CommandResult>),
    /// It needs none, so it works while the cluster does not.
    Local(fn(&Server, &mut Client, &[Bytes]) -> CommandResult),
    /// The same, but it may wait for other nodes.
    Aside(for<'a> fn(&'a Server, &'a mut Client, &'a [Bytes]) -> BoxFuture<'a, CommandResult>),
    /// At once, even after MULTI.
    Control(Control),
}

#[derive(Clone, Copy)]
pub enum Control {
    Multi,
    Exec,
    Discard,
    Reset,
    Quit,
    Monitor,
    Subscribe(Sort),
    Unsubscribe(Sort),
}

/// A known command with a possible number of arguments.
pub struct Call {
    pub command: &'static Command,
    pub words: Words,
}

/// Why some words are not a [`Call`].
pub enum Uncallable {
    Unknown(Words),
    Arity(&'static str, Words),
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Self::Update | Self::Overwrite | Self::Sweep)
    }
}

impl Command {
    /// Redis 7.0 bars the older blocking commands too, though not BLMPOP and BZMPOP.
    pub fn suits_scripts(&self) -> bool {
        !matches!(self.access, Access::Manage | Access::Watch | Access::Script)
            && !matches!(self.name, "blpop" | "brpop" | "blmove" | "brpoplpush" | "bzpopmin" | "bzpopmax")
    }
}

impl Call {
    pub fn new(words: Words) -> Result<Self, Uncallable> {
        let Some(command) = table::find(&words[0]) else { return Err(Uncallable::Unknown(words)) };
        let count = words.len() as i64;
        let fits = if command.arity < 0 { count >= -command.arity } else { count == command.arity };
        if fits { Ok(Self { command, words }) } else { Err(Uncallable::Arity(command.name, words)) }
    }

    /// For questions about the command itself. It must not be run, since it may lack arguments.
    pub fn with_any_arguments(words: Words) -> Option<Self> {
        table::find(&words[0]).map(|command| Self { command, words })
    }

    pub fn arguments(&self) -> &[Bytes] {
        &self.words[1..]
    }

    pub fn name(&self) -> &'static str {
        self.command.name
    }

    pub fn may_write(&self) -> bool {
        self.command.access.writes() || matches!(self.name(), "eval" | "evalsha" | "fcall")
    }

    /// Whether it may share a transaction with its neighbours in a pipeline, or with other clients.
    pub fn may_share(&self) -> bool {
        matches!(self.command.access, Access::Read | Access::Update | Access::Overwrite) || self.runs_script()
    }

    pub fn runs_script(&self) -> bool {
        matches!(self.command.keys, Keys::Counted(_)) && self.command.access == Access::Script
    }

    /// Whether it needs no key but its first.
    pub fn has_one_key(&self) -> bool {
        match self.command.keys {
            // These use further keys, which are not fetched beforehand.
            _ if matches!(self.name(), "rename" | "sort" | "move" | "georadius" | "georadiusbymember") => {
                false
            }
            Keys::Leading(count) => count == 1,
            Keys::Every(step) => self.arguments().len() == step,
            Keys::AllButFirst | Keys::AllButLast => self.arguments().len() == 2,
            Keys::Second => true,
            Keys::Counted(_) | Keys::Streams => false,
        }
    }

    /// Whether it asks only which of several keys exist.
    pub fn only_probes(&self) -> bool {
        matches!(self.name(), "del" | "unlink" | "exists" | "touch") && self.arguments().len() > 1
    }

    /// A script is judged by the commands that it calls.
    pub fn check_role(&self, server: &Server, client: &Client) -> Result<(), Denial> {
        if matches!(self.name(), "auth" | "hello" | "quit" | "reset") {
            return Ok(());
        }
        let grant = client.grant(server)?;
        let needed = match self.command.access {
            // A user's database is its own, whereas all the clients of a role share theirs.
            Access::Sweep if self.name() == "flushall" || !grant.is_user => Role::Admin,
            access if access.writes() => Role::ReadWrite,
            _ => Role::ReadOnly,
        };
        let uses_database = match self.command.access {
            Access::Inform | Access::Manage => false,
            Access::Script => self.runs_script(),
            _ => !matches!(self.name(), "flushall" | "swapdb") && self.publishes().is_none(),
        };
        if uses_database {
            grant.require_database(client.database)?;
        }
        grant.role.require(needed)
    }

    /// Those that are valid. The command itself refuses the others.
    pub fn keys(&self, database: Database) -> impl Iterator<Item = Key> {
        self.command.keys.among(self.arguments()).filter_map(move |word| key_in(database, word).ok())
    }

    /// Fails only if the whole transaction has.
    pub async fn reply(&self, db: &mut Db) -> CommandResult {
        if let Some(tracking) = &mut db.client.tracking {
            tracking.note_call(self, db.client.database);
        }
        let outcome = match self.command.run {
            Run::Data(run) => run(db, self.arguments()).await,
            Run::Local(run) => run(&db.server, &mut db.client, self.arguments()),
            Run::Aside(run) => run(&db.server, &mut db.client, self.arguments()).await,
            Run::Control(_) => Err(Fault::err("Command not allowed inside a transaction")),
        };
        if self.command.access == Access::Read {
            let lookups = &db.server.handle.services().metrics.clients.lookups;
            let found = self.keys(db.client.database).filter_map(|key| db.tx.has_value(&key));
            found.for_each(|is_present| lookups[usize::from(is_present)].inc());
        }
        outcome.or_else(
            |fault| if let Fault::ErrorReply(text) = fault { Ok(Reply::Error(text)) } else { Err(fault) },
        )
    }
}

impl Uncallable {
    pub fn is_exec(&self) -> bool {
        matches!(self, Self::Arity("exec", _))
    }

    pub fn into_words(self) -> Words {
        let (Self::Unknown(words) | Self::Arity(_, words)) = self;
        words
    }
}

impl From<Uncallable> for Fault {
    fn from(cause: Uncallable) -> Self {
        let words = match cause {
            Uncallable::Arity(name, _) => return Self::arity(name),
            Uncallable::Unknown(words) => words,
        };
        let mut beginning = String::new();
        for word in &words[1..] {
            let Some(room @ 1..) = 128usize.checked_sub(beginning.len()) else { break };
            beginning += &format!("'{}' ", quoted(&word[..word.len().min(room)]));
        }
        Self::err(format_args!(
            "unknown command '{}', with args beginning with: {beginning}",
            quoted(&words[0])
        ))
    }
}

/// Those of all commands.
pub fn names() -> impl Iterator<Item = &'static str> {
    table::all().map(|command| command.name)
}

/// An option or subcommand in upper case, to match on. No option is long.
fn upper(word: &[u8]) -> Vec<u8> {
    word[..word.len().min(32)].to_ascii_uppercase()
}

/// Checks that the arguments come in twos.
fn pairs<'a>(arguments: &'a [Bytes], command: &str) -> CommandResult<&'a [[Bytes; 2]]> {
    match arguments.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Fault::arity(command)),
    }
}
