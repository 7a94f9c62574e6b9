//! The commands of publish and subscribe. A connection's own subscriptions are in [`crate::subscribed`].

use bytes::Bytes;
use gmu_engine::{Error, Host};
use gmu_host::bus::Sort;

use super::{Access, Call, Command, Control, Keys, Run, upper};
use crate::Server;
use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::glob::Glob;
use crate::reply::Reply;

const fn row(name: &'static str, arity: i64, access: Access, run: Run) -> Command {
    Command { name, arity, access, keys: Keys::Leading(0), run }
}

/// To publish counts as a write: it needs that role, and shares a commit with the writes around it.
pub static COMMANDS: &[Command] = &[
    row("publish", 3, Access::Update, Run::Data(|db, words| Box::pin(publish(db, words, Sort::Channel)))),
    row(
        "spublish",
        3,
        Access::Update,
        Run::Data(|db, words| Box::pin(publish(db, words, Sort::ShardChannel))),
    ),
    row("pubsub", -2, Access::Inform, Run::Data(|db, words| Box::pin(describe(db, words)))),
    row("subscribe", -2, Access::Manage, Run::Control(Control::Subscribe(Sort::Channel))),
    row("psubscribe", -2, Access::Manage, Run::Control(Control::Subscribe(Sort::Pattern))),
    row("ssubscribe", -2, Access::Manage, Run::Control(Control::Subscribe(Sort::ShardChannel))),
    row("monitor", 1, Access::Manage, Run::Control(Control::Monitor)),
    row("unsubscribe", -1, Access::Manage, Run::Control(Control::Unsubscribe(Sort::Channel))),
    row("punsubscribe", -1, Access::Manage, Run::Control(Control::Unsubscribe(Sort::Pattern))),
    row("sunsubscribe", -1, Access::Manage, Run::Control(Control::Unsubscribe(Sort::ShardChannel))),
];

const HELP: [&str; 7] = [
    "PUBSUB tells of the subscriptions on all nodes. Its subcommands are:",
    "CHANNELS [<pattern>]: the channels that have subscribers.",
    "NUMSUB [<channel> ...]: the number of subscribers to each channel, without those of patterns.",
    "NUMPAT: the number of different patterns that have subscribers.",
    "SHARDCHANNELS [<pattern>]: the shard channels that have subscribers.",
    "SHARDNUMSUB [<channel> ...]: the number of subscribers to each shard channel.",
    "HELP: this text.",
];

impl Call {
    /// The sort of channel that it publishes on, if that is what it does.
    pub fn publishes(&self) -> Option<Sort> {
        match self.name() {
            "publish" => Some(Sort::Channel),
            "spublish" => Some(Sort::ShardChannel),
            _ => None,
        }
    }
}

/// Returns when this node knows the cluster's subscribers, and refuses if the cluster has no bus yet.
pub async fn await_bus(server: &Server) -> CommandResult<()> {
    let (handle, bus) = (&server.handle, &server.handle.services().bus);
    if bus.is_linked() {
        return Ok(());
    }
    let check_version = || server.require_second_version("publish and subscribe");
    if handle.is_ready() {
        check_version()?;
    }
    bus.linked().await;
    handle.reader().ok_or(Error::NotServing)?;
    check_version()
}

async fn publish(db: &mut Db, arguments: &[Bytes], sort: Sort) -> CommandResult {
    let (channel, bus) =
        (db.client.scope(&db.server)?.checked_topic(sort, &arguments[0])?, &db.server.handle.services().bus);
    await_bus(&db.server).await?;
    bus.catch_up().await;
    let reach = bus.reach(&channel);
    db.outgoing.push(channel, arguments[1].clone())?;
    Ok((reach as usize).into())
}

async fn describe(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    await_bus(&db.server).await?;
    let (bus, subcommand) = (&db.server.handle.services().bus, upper(&arguments[0]));
    let scope = db.client.scope(&db.server)?;
    let sort = if subcommand.starts_with(b"SHARD") { Sort::ShardChannel } else { Sort::Channel };
    match (&subcommand[..], &arguments[1..]) {
        (b"CHANNELS" | b"SHARDCHANNELS", pattern @ ([] | [_])) => {
            let glob = pattern.first().map_or(Ok(Glob::ANY), |pattern| Glob::new(pattern))?;
            let mut names = Vec::from_iter(scope.own(bus.names(sort)));
            names.sort_unstable();
            names
                .into_iter()
                .filter_map(|name| glob.matches(&name).map(|is| is.then_some(name)).transpose())
                .collect()
        }
        (b"NUMSUB" | b"SHARDNUMSUB", names) => {
            let count = |name: &Bytes| bus.listeners(&scope.topic(sort, name)) as usize;
            Ok(names.iter().flat_map(|name| [Reply::from(name.clone()), count(name).into()]).collect())
        }
        (b"NUMPAT", []) => Ok(scope.own(bus.names(Sort::Pattern)).count().into()),
        (b"HELP", []) => Ok(HELP.into_iter().map(Reply::status).collect()),
        (b"CHANNELS" | b"SHARDCHANNELS", _) => Err(Fault::subcommand_syntax("PUBSUB", &arguments[0])),
        (known @ (b"NUMPAT" | b"HELP"), _) => Err(Fault::subcommand_arity("pubsub", known)),
        _ => Err(Fault::subcommand("PUBSUB", &arguments[0])),
    }
}
