//! Every command: its name, its number of words, its access, its keys and its code.

use std::sync::LazyLock;

use bytes::Bytes;
use foldhash::HashMap;
use gmu_collections::End::{First, Last};
use gmu_collections::{self as types, Hash, Set, SortedSet, Stream};

use super::Access::{Inform, List, Manage, Overwrite, Read, Script, Sweep, Update, Watch};
use super::algebra::Operation::{Difference, Intersection, Union};
use super::algebra::Output::{Count, Members, Stored};
use super::collections::length;
use super::expiry::Unit::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::geo::search::Form::{AroundMember, AroundPoint, Search};
use super::sorted_sets::ranges::{self, By};
use super::{
    Access, Command, Control, Keys, Run, client, config, counters, expiry, hashes, keys, listing, scripts,
    server, strings, subsequence, watch,
};
use super::{algebra, databases, info, inspection, lists, sets, slow_log, sort, sorted_sets, streams};
use super::{bits, functions, geo, hyperloglog, payloads};
use crate::Server;
use crate::db::Client;
use crate::fault::CommandResult;

const NONE: Keys = Keys::Leading(0);
const ONE: Keys = Keys::Leading(1);
const TWO: Keys = Keys::Leading(2);
const ALL: Keys = Keys::Every(1);
const PAIRS: Keys = Keys::Every(2);
const ALL_BUT_LAST: Keys = Keys::AllButLast;
const LONGEST_NAME: usize = 20;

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
    data!("getbit", 3, Read, ONE, bits::get),
    data!("setbit", 4, Update, ONE, bits::set),
    data!("bitcount", -2, Read, ONE, bits::count),
    data!("bitpos", -3, Read, ONE, bits::position),
    data!("bitop", -4, Update, Keys::AllButFirst, bits::combine),
    data!("bitfield", -2, Update, ONE, bits::fields::run, true),
    data!("bitfield_ro", -2, Read, ONE, bits::fields::run, false),
    data!("pfadd", -2, Update, ONE, hyperloglog::add),
    data!("pfcount", -2, Read, ALL, hyperloglog::count),
    data!("pfmerge", -2, Update, ALL, hyperloglog::merge),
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
    data!("hlen", 2, Read, ONE, length::<Hash>),
    data!("hstrlen", 3, Read, ONE, hashes::length),
    data!("hincrby", 4, Update, ONE, hashes::add),
    data!("hincrbyfloat", 4, Update, ONE, hashes::add_float),
    data!("hscan", -3, Read, ONE, hashes::scan),
    data!("hrandfield", -2, Read, ONE, hashes::random),
    data!("lpush", -3, Update, ONE, lists::push, First, true),
    data!("rpush", -3, Update, ONE, lists::push, Last, true),
    data!("lpushx", -3, Update, ONE, lists::push, First, false),
    data!("rpushx", -3, Update, ONE, lists::push, Last, false),
    data!("lpop", -2, Update, ONE, lists::pop, First, "lpop"),
    data!("rpop", -2, Update, ONE, lists::pop, Last, "rpop"),
    data!("blpop", -3, Update, ALL_BUT_LAST, lists::pop_any, First),
    data!("brpop", -3, Update, ALL_BUT_LAST, lists::pop_any, Last),
    data!("lmpop", -4, Update, Keys::Counted(0), lists::pop_many, false),
    data!("blmpop", -5, Update, Keys::Counted(1), lists::pop_many, true),
    data!("lmove", 5, Update, TWO, lists::move_between_ends),
    data!("blmove", 6, Update, TWO, lists::move_between_ends),
    data!("rpoplpush", 3, Update, TWO, lists::move_last_to_first),
    data!("brpoplpush", 4, Update, TWO, lists::move_last_to_first),
    data!("llen", 2, Read, ONE, length::<types::List>),
    data!("lrange", 4, Read, ONE, lists::range),
    data!("ltrim", 4, Update, ONE, lists::trim),
    data!("lindex", 3, Read, ONE, lists::get),
    data!("lset", 4, Update, ONE, lists::set),
    data!("lpos", -3, Read, ONE, lists::searching::position),
    data!("lrem", 4, Update, ONE, lists::searching::remove),
    data!("linsert", 5, Update, ONE, lists::searching::insert),
    data!("sadd", -3, Update, ONE, sets::add),
    data!("srem", -3, Update, ONE, sets::remove),
    data!("scard", 2, Read, ONE, length::<Set>),
    data!("sismember", 3, Read, ONE, sets::has),
    data!("smismember", -3, Read, ONE, sets::has_each),
    data!("smembers", 2, Read, ONE, sets::members),
    data!("smove", 4, Update, TWO, sets::move_member),
    data!("srandmember", -2, Read, ONE, sets::random),
    data!("spop", -2, Update, ONE, sets::pop),
    data!("sscan", -3, Read, ONE, sets::scan),
    data!("sunion", -2, Read, ALL, algebra::of_sets, Union, Members),
    data!("sinter", -2, Read, ALL, algebra::of_sets, Intersection, Members),
    data!("sdiff", -2, Read, ALL, algebra::of_sets, Difference, Members),
    data!("sunionstore", -3, Update, ALL, algebra::of_sets, Union, Stored),
    data!("sinterstore", -3, Update, ALL, algebra::of_sets, Intersection, Stored),
    data!("sdiffstore", -3, Update, ALL, algebra::of_sets, Difference, Stored),
    data!("sintercard", -3, Read, Keys::Counted(0), algebra::count_shared),
    data!("zadd", -4, Update, ONE, sorted_sets::add, false),
    data!("zincrby", 4, Update, ONE, sorted_sets::add, true),
    data!("zrem", -3, Update, ONE, sorted_sets::remove),
    data!("zcard", 2, Read, ONE, length::<SortedSet>),
    data!("zscore", 3, Read, ONE, sorted_sets::score),
    data!("zmscore", -3, Read, ONE, sorted_sets::scores),
    data!("zrank", 3, Read, ONE, sorted_sets::rank, First),
    data!("zrevrank", 3, Read, ONE, sorted_sets::rank, Last),
    data!("zpopmin", -2, Update, ONE, sorted_sets::pop, First),
    data!("zpopmax", -2, Update, ONE, sorted_sets::pop, Last),
    data!("bzpopmin", -3, Update, ALL_BUT_LAST, sorted_sets::pop_any, First),
    data!("bzpopmax", -3, Update, ALL_BUT_LAST, sorted_sets::pop_any, Last),
    data!("zmpop", -4, Update, Keys::Counted(0), sorted_sets::pop_many, false),
    data!("bzmpop", -5, Update, Keys::Counted(1), sorted_sets::pop_many, true),
    data!("zrandmember", -2, Read, ONE, sorted_sets::random),
    data!("zscan", -3, Read, ONE, sorted_sets::scan),
    data!("zrange", -4, Read, ONE, ranges::get, None),
    data!("zrevrange", -4, Read, ONE, ranges::get, Some((By::Index, Last))),
    data!("zrangebyscore", -4, Read, ONE, ranges::get, Some((By::Score, First))),
    data!("zrevrangebyscore", -4, Read, ONE, ranges::get, Some((By::Score, Last))),
    data!("zrangebylex", -4, Read, ONE, ranges::get, Some((By::Lex, First))),
    data!("zrevrangebylex", -4, Read, ONE, ranges::get, Some((By::Lex, Last))),
    data!("zrangestore", -5, Update, TWO, ranges::store),
    data!("zcount", 4, Read, ONE, ranges::count, By::Score),
    data!("zlexcount", 4, Read, ONE, ranges::count, By::Lex),
    data!("zremrangebyrank", 4, Update, ONE, ranges::remove, By::Index),
    data!("zremrangebyscore", 4, Update, ONE, ranges::remove, By::Score),
    data!("zremrangebylex", 4, Update, ONE, ranges::remove, By::Lex),
    data!("zunion", -3, Read, Keys::Counted(0), algebra::of_sorted_sets, Union, Members),
    data!("zinter", -3, Read, Keys::Counted(0), algebra::of_sorted_sets, Intersection, Members),
    data!("zdiff", -3, Read, Keys::Counted(0), algebra::of_sorted_sets, Difference, Members),
    data!("zunionstore", -4, Update, Keys::Counted(1), algebra::of_sorted_sets, Union, Stored),
    data!("zinterstore", -4, Update, Keys::Counted(1), algebra::of_sorted_sets, Intersection, Stored),
    data!("zdiffstore", -4, Update, Keys::Counted(1), algebra::of_sorted_sets, Difference, Stored),
    data!("zintercard", -3, Read, Keys::Counted(0), algebra::of_sorted_sets, Intersection, Count),
    data!("geoadd", -5, Update, ONE, geo::add),
    data!("geopos", -2, Read, ONE, geo::positions),
    data!("geohash", -2, Read, ONE, geo::hashes),
    data!("geodist", -4, Read, ONE, geo::distance),
    data!("geosearch", -7, Read, ONE, geo::search::search, Search, false),
    data!("geosearchstore", -8, Update, TWO, geo::search::search, Search, true),
    data!("georadius", -6, Update, ONE, geo::search::search, AroundPoint, true),
    data!("georadius_ro", -6, Read, ONE, geo::search::search, AroundPoint, false),
    data!("georadiusbymember", -5, Update, ONE, geo::search::search, AroundMember, true),
    data!("georadiusbymember_ro", -5, Read, ONE, geo::search::search, AroundMember, false),
    data!("xadd", -5, Update, ONE, streams::adding::add),
    data!("xtrim", -4, Update, ONE, streams::adding::trim),
    data!("xdel", -3, Update, ONE, streams::delete),
    data!("xsetid", -3, Update, ONE, streams::set_id),
    data!("xlen", 2, Read, ONE, length::<Stream>),
    data!("xrange", -4, Read, ONE, streams::range, First),
    data!("xrevrange", -4, Read, ONE, streams::range, Last),
    data!("xread", -4, Read, Keys::Streams, streams::reading::read, false),
    data!("xreadgroup", -7, Update, Keys::Streams, streams::reading::read_for_group),
    data!("xgroup", -2, Update, Keys::Second, streams::groups::group),
    data!("xack", -4, Update, ONE, streams::groups::acknowledge),
    data!("xpending", -3, Read, ONE, streams::groups::pending),
    data!("xclaim", -6, Update, ONE, streams::claiming::claim),
    data!("xautoclaim", -6, Update, ONE, streams::claiming::claim_idle),
    data!("xinfo", -2, Read, Keys::Second, streams::info::info),
    data!("sort", -2, Update, ONE, sort::sort, true),
    data!("sort_ro", -2, Read, ONE, sort::sort, false),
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
    data!("dump", 2, Read, ONE, payloads::dump),
    data!("restore", -4, Update, ONE, payloads::restore),
    data!("restore-asking", -4, Update, ONE, payloads::restore),
    data!("move", 3, Update, ONE, keys::move_to_database),
    data!("object", -2, Read, Keys::Second, inspection::object),
    data!("memory", -2, Read, Keys::Second, inspection::memory),
    data!("scan", -2, List, NONE, listing::scan),
    data!("keys", 2, List, NONE, listing::keys),
    data!("randomkey", 1, List, NONE, listing::random),
    data!("dbsize", 1, List, NONE, databases::size),
    data!("flushdb", -1, Sweep, NONE, databases::flush, false),
    data!("flushall", -1, Sweep, NONE, databases::flush, true),
    data!("swapdb", 3, Sweep, NONE, databases::swap),
    data!("watch", -2, Watch, ALL, watch::watch),
    data!("eval", -3, Script, Keys::Counted(1), scripts::eval, false),
    data!("eval_ro", -3, Script, Keys::Counted(1), scripts::eval, true),
    data!("evalsha", -3, Script, Keys::Counted(1), scripts::eval_stored, false),
    data!("evalsha_ro", -3, Script, Keys::Counted(1), scripts::eval_stored, true),
    data!("script", -2, Script, NONE, scripts::script),
    data!("fcall", -3, Script, Keys::Counted(1), functions::call, false),
    data!("fcall_ro", -3, Script, Keys::Counted(1), functions::call, true),
    data!("function", -2, Script, NONE, functions::function),
    local("unwatch", 1, Manage, watch::unwatch),
    local("ping", -1, Inform, client::ping),
    local("echo", 2, Inform, client::echo),
    local("select", 2, Inform, databases::select),
    local("hello", -1, Manage, client::hello),
    local("auth", -2, Manage, client::authenticate),
    local("client", -2, Manage, client::client),
    local("readonly", 1, Manage, client::read_cached),
    local("readwrite", 1, Manage, client::read_fresh),
    Command { name: "info", arity: -1, access: Inform, keys: NONE, run: Run::Aside(info::info) },
    local("slowlog", -2, Manage, slow_log::slow_log),
    local("time", 1, Inform, server::time),
    local("wait", 3, Manage, server::wait),
    local("role", 1, Manage, server::role),
    data!("config", -2, Manage, NONE, config::config),
    local("command", -1, Inform, server::command),
    local("cluster", -2, Inform, server::cluster),
    control("multi", 1, Control::Multi),
    control("exec", 1, Control::Exec),
    control("discard", 1, Control::Discard),
    control("reset", 1, Control::Reset),
    control("quit", -1, Control::Quit),
];

/// No client can name it. See [`Call::pinning`](super::Call::pinning).
pub static PIN_XREAD: Command = data!("xread", -4, Read, Keys::Streams, streams::reading::pin);
/// Nor this. See [`Call::resume`](super::Call::resume).
pub static RESUME_XREAD: Command = data!("xread", -4, Read, Keys::Streams, streams::reading::read, true);

/// With the rows that other files hold.
pub fn all() -> impl Iterator<Item = &'static Command> {
    COMMANDS.iter().chain(super::channels::COMMANDS)
}

pub fn find(name: &[u8]) -> Option<&'static Command> {
    static BY_NAME: LazyLock<HashMap<&[u8], &Command>> =
        LazyLock::new(|| all().map(|command| (command.name.as_bytes(), command)).collect());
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
        for command in all() {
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
