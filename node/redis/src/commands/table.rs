//! Every command: its name, its number of words, its access, its keys and its code.

use std::sync::LazyLock;

use bytes::Bytes;
use foldhash::HashMap;

use super::Access::{Inform, List, Manage, Overwrite, Read, Script, Sweep, Update, Watch};
use super::expiry::Unit::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::{
    Access, Command, Control, Keys, Run, client, counters, expiry, hashes, keys, listing, scripts, server,
    strings, subsequence, watch,
};
use crate::Server;
use crate::db::Client;
use crate::fault::CommandResult;

const NONE: Keys = Keys::Leading(0);
const ONE: Keys = Keys::Leading(1);
const TWO: Keys = Keys::Leading(2);
const ALL: Keys = Keys::Every(1);
const PAIRS: Keys = Keys::Every(2);
const LONGEST_NAME: usize = 16;

macro_rules! data {
    ($name:literal, $arity:literal, $access:expr, $keys:expr, $run:path $(, $setting:expr)*) => {
        Command {
            name: $name,
            arity: $arity,
            access: $access,
            keys: $keys,
            run: Run::Data(|db, arguments| Box::pin($run(db, arguments $(, $setting)*))),
        }
    };
}

const fn local(
    name: &'static str,
    arity: i64,
    access: Access,
    run: fn(&Server, &mut Client, &[Bytes]) -> CommandResult,
) -> Command {
    Command { name, arity, access, keys: NONE, run: Run::Local(run) }
}

const fn control(name: &'static str, arity: i64, control: Control) -> Command {
    Command { name, arity, access: Manage, keys: NONE, run: Run::Control(control) }
}

/// Each row has these columns:
///
/// 1. The name, in lower case and at most [`LONGEST_NAME`] bytes long.
/// 2. The arity: how many words the command has, with its name. A negative arity, -n, means at least n.
/// 3. Its [`Access`], which decides who may call it, whether its keys are fetched beforehand and how freshly, and
///    whether it can share a transaction in a pipeline.
/// 4. The [`Keys`] to fetch in one round before it runs, which `COMMAND INFO` also reports. Leave out a key that it
///    only overwrites, as `rename` does. `local` and `control` rows have none.
/// 5. The function. In a `data!` row, any further values are passed to it after the arguments.
pub static COMMANDS: &[Command] = &[
    data!("get", 2, Read, ONE, strings::get),
    data!("set", -3, Overwrite, ONE, strings::set),
    data!("setnx", 3, Update, ONE, strings::set_many_if_absent),
    data!("setex", 4, Overwrite, ONE, strings::set_expiring, Seconds, "setex"),
    data!("psetex", 4, Overwrite, ONE, strings::set_expiring, Millis, "psetex"),
    data!("getset", 3, Update, ONE, strings::get_and_set),
    data!("getdel", 2, Update, ONE, strings::get_and_delete),
    data!("getex", -2, Update, ONE, strings::get_and_expire),
    data!("mget", -2, Read, ALL, strings::get_many),
    data!("mset", -3, Overwrite, PAIRS, strings::set_many),
    data!("msetnx", -3, Update, PAIRS, strings::set_many_if_absent),
    data!("append", 3, Update, ONE, strings::append),
    data!("strlen", 2, Read, ONE, strings::length),
    data!("getrange", 4, Read, ONE, strings::get_range),
    data!("substr", 4, Read, ONE, strings::get_range),
    data!("setrange", 4, Update, ONE, strings::set_range),
    data!("lcs", -3, Read, TWO, subsequence::longest),
    data!("incr", 2, Update, ONE, counters::add, 1),
    data!("decr", 2, Update, ONE, counters::add, -1),
    data!("incrby", 3, Update, ONE, counters::increase),
    data!("decrby", 3, Update, ONE, counters::decrease),
    data!("incrbyfloat", 3, Update, ONE, counters::add_float),
    data!("hset", -4, Update, ONE, hashes::set),
    data!("hmset", -4, Update, ONE, hashes::set_quietly),
    data!("hsetnx", 4, Update, ONE, hashes::set_if_absent),
    data!("hget", 3, Read, ONE, hashes::get),
    data!("hmget", -3, Read, ONE, hashes::get_many),
    data!("hgetall", 2, Read, ONE, hashes::get_all),
    data!("hkeys", 2, Read, ONE, hashes::fields),
    data!("hvals", 2, Read, ONE, hashes::values),
    data!("hdel", -3, Update, ONE, hashes::delete),
    data!("hexists", 3, Read, ONE, hashes::exists),
    data!("hlen", 2, Read, ONE, hashes::count),
    data!("hstrlen", 3, Read, ONE, hashes::length),
    data!("hincrby", 4, Update, ONE, hashes::add),
    data!("hincrbyfloat", 4, Update, ONE, hashes::add_float),
    data!("hscan", -3, Read, ONE, hashes::scan),
    data!("hrandfield", -2, Read, ONE, hashes::random),
    data!("expire", -3, Update, ONE, expiry::set, Seconds, "expire"),
    data!("pexpire", -3, Update, ONE, expiry::set, Millis, "pexpire"),
    data!("expireat", -3, Update, ONE, expiry::set, UnixSeconds, "expireat"),
    data!("pexpireat", -3, Update, ONE, expiry::set, UnixMillis, "pexpireat"),
    data!("ttl", 2, Read, ONE, expiry::get, Seconds),
    data!("pttl", 2, Read, ONE, expiry::get, Millis),
    data!("expiretime", 2, Read, ONE, expiry::get, UnixSeconds),
    data!("pexpiretime", 2, Read, ONE, expiry::get, UnixMillis),
    data!("persist", 2, Update, ONE, expiry::persist),
    data!("del", -2, Update, ALL, keys::delete),
    data!("unlink", -2, Update, ALL, keys::delete),
    data!("exists", -2, Read, ALL, keys::count),
    data!("touch", -2, Read, ALL, keys::count),
    data!("type", 2, Read, ONE, keys::kind),
    data!("rename", 3, Update, ONE, keys::rename),
    data!("renamenx", 3, Update, TWO, keys::rename_if_absent),
    data!("copy", -3, Update, TWO, keys::copy),
    data!("scan", -2, List, NONE, listing::scan),
    data!("keys", 2, List, NONE, listing::keys),
    data!("dbsize", 1, List, NONE, listing::size),
    data!("flushdb", -1, Sweep, NONE, listing::flush),
    data!("flushall", -1, Sweep, NONE, listing::flush),
    data!("watch", -2, Watch, ALL, watch::watch),
    data!("eval", -3, Script, Keys::Counted, scripts::eval, false),
    data!("eval_ro", -3, Script, Keys::Counted, scripts::eval, true),
    data!("evalsha", -3, Script, Keys::Counted, scripts::eval_stored, false),
    data!("evalsha_ro", -3, Script, Keys::Counted, scripts::eval_stored, true),
    data!("script", -2, Script, NONE, scripts::script),
    local("unwatch", 1, Manage, watch::unwatch),
    local("ping", -1, Inform, client::ping),
    local("echo", 2, Inform, client::echo),
    local("select", 2, Inform, client::select),
    local("hello", -1, Manage, client::hello),
    local("auth", -2, Manage, client::authenticate),
    local("client", -2, Manage, client::client),
    local("readonly", 1, Manage, client::read_cached),
    local("readwrite", 1, Manage, client::read_fresh),
    local("info", -1, Inform, server::info),
    local("time", 1, Inform, server::time),
    local("role", 1, Manage, server::role),
    local("config", -2, Manage, server::config),
    local("command", -1, Inform, server::command),
    local("cluster", -2, Inform, server::cluster),
    control("multi", 1, Control::Multi),
    control("exec", 1, Control::Exec),
    control("discard", 1, Control::Discard),
    control("reset", 1, Control::Reset),
    control("quit", -1, Control::Quit),
];

pub fn find(name: &[u8]) -> Option<&'static Command> {
    static BY_NAME: LazyLock<HashMap<&[u8], &Command>> =
        LazyLock::new(|| COMMANDS.iter().map(|command| (command.name.as_bytes(), command)).collect());
    let mut buffer = [0; LONGEST_NAME];
    let lower = buffer.get_mut(..name.len())?;
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    BY_NAME.get(&*lower).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_and_documented() {
        let page = include_str!("../../../../docs/reference/redis.md");
        for command in COMMANDS {
            let name = command.name.to_uppercase();
            assert!(
                find(name.as_bytes()).is_some()
                    && page
                        .lines()
                        .any(|line| line.starts_with("| `") && line.contains(&format!("`{name}`"))),
                "{name}"
            );
        }
    }
}
