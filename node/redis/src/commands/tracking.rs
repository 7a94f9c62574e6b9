//! The subcommands of CLIENT that are about the client's own cache. Their checks come in Redis's order.

use bytes::Bytes;
use gmu_host::bus::Tracker;

use super::client_list::may_see;
use super::{Call, upper};
use crate::Server;
use crate::db::Client;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::limits::{PREFIX_BYTES, PREFIXES};
use crate::numbers::integer;
use crate::reply::Reply;
use crate::tracking::{Mode, Settings, Tracking};

const NO_TARGET: Fault = Fault::error_reply(
    "ERR The client ID you want redirect to does not exist on this node. Each node knows only its own \
     connections, so open both to one node's address, or use RESP3 without REDIRECT",
);

/// What follows ON or OFF.
#[derive(Default)]
struct Options<'a> {
    redirect: Option<i64>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl Call {
    /// Whether it is a `CLIENT TRACKING`, which unlike the other subcommands may wait for other nodes.
    pub fn switches_tracking(&self) -> bool {
        self.name() == "client" && matches!(self.arguments(), [word, _, ..] if upper(word) == b"TRACKING")
    }
}

pub async fn switch_tracking(server: &Server, client: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let options = Options::parse(server, client, &arguments[1..])?;
    match &upper(&arguments[0])[..] {
        b"ON" => switch_on(server, client, options).await?,
        b"OFF" => client.tracking = None,
        _ => return Err(SYNTAX),
    }
    Ok(Reply::OK)
}

/// If tracking is on already, the prefixes are added and the other options replaced.
async fn switch_on(server: &Server, client: &mut Client, mut options: Options<'_>) -> CommandResult<()> {
    let mode = options.mode(client.tracking.as_ref().map(|tracking| tracking.settings.mode))?;
    check_prefixes(&options.prefixes, &prefixes(client))?;
    let databases = client.grant(server)?.databases;
    let (ignores_own_writes, redirect) = (options.no_loop, options.redirect);
    let settings = Settings { mode, ignores_own_writes, redirect, is_redirect_broken: false };
    let tracking = match &mut client.tracking {
        Some(tracking) => tracking,
        None => {
            // A node that is still starting accepts it, since some clients would keep their caches after a refusal.
            let handle = &server.handle;
            if handle.is_ready() {
                server.require_second_version("CLIENT TRACKING")?;
            }
            let tracker = Tracker::start(handle.services().bus.clone()).await;
            client.tracking.insert(Box::new(Tracking::new(tracker, settings)))
        }
    };
    tracking.is_next_an_exception &= tracking.settings.mode == mode;
    tracking.settings = settings;
    if options.broadcast && options.prefixes.is_empty() {
        options.prefixes.push(b"");
    }
    options.prefixes.iter().for_each(|prefix| tracking.tracker.track_prefix(prefix, databases));
    Ok(())
}

impl<'a> Options<'a> {
    fn parse(server: &Server, client: &Client, words: &'a [Bytes]) -> CommandResult<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            match &upper(word)[..] {
                b"BCAST" => options.broadcast = true,
                b"OPTIN" => options.opt_in = true,
                b"OPTOUT" => options.opt_out = true,
                b"NOLOOP" => options.no_loop = true,
                b"PREFIX" => options.prefixes.push(words.next().ok_or(SYNTAX)?),
                b"REDIRECT" => {
                    let id = words.next().ok_or(SYNTAX)?;
                    if options.redirect.is_some() {
                        return Err(Fault::err("A client can only redirect to a single other client"));
                    }
                    let target = server.slots.find(integer(id)?).filter(|slot| may_see(server, client, slot));
                    options.redirect = Some(target.ok_or(NO_TARGET)?.id);
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }

    /// `old` is the present mode, if tracking is on.
    fn mode(&self, old: Option<Mode>) -> CommandResult<Mode> {
        let no_switch = |modes: &str| {
            Fault::err(format_args!(
                "You can't switch {modes} before disabling tracking for this client, and then re-enabling it with a \
                 different mode."
            ))
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Fault::err("PREFIX option requires BCAST mode to be enabled"));
        } else if old.is_some_and(|old| (old == Mode::Broadcast) != self.broadcast) {
            return Err(no_switch("BCAST mode on/off"));
        }
        match (self.broadcast, self.opt_in, self.opt_out, old) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(Fault::err("OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => Err(Fault::err("You can't specify both OPTIN mode and OPTOUT mode")),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(no_switch("OPTIN/OPTOUT mode"))
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Default),
        }
    }
}

fn check_prefixes(new: &[&[u8]], old: &[Bytes]) -> CommandResult<()> {
    let old = Vec::from_iter(old.iter().map(|prefix| &prefix[..]));
    let bytes: usize = new.iter().chain(&old).map(|prefix| prefix.len()).sum();
    if !new.is_empty() && (new.len() + old.len() > PREFIXES || bytes > PREFIX_BYTES) {
        return Err(Fault::err(format_args!(
            "a connection tracks at most {PREFIXES} prefixes, of {PREFIX_BYTES} bytes together; use fewer"
        )));
    }
    for (place, prefix) in new.iter().enumerate() {
        for (others, origin) in [(&old[..], "an existing"), (&new[place + 1..], "another provided")] {
            if let Some(other) = others.iter().find(|it| it.starts_with(prefix) || prefix.starts_with(it)) {
                return Err(Fault::err(format_args!(
                    "Prefix '{}' overlaps with {origin} prefix '{}'. Prefixes for a single client must not overlap.",
                    quoted(prefix),
                    quoted(other)
                )));
            }
        }
    }
    Ok(())
}

fn prefixes(client: &Client) -> Vec<Bytes> {
    client.tracking.as_ref().map(|tracking| tracking.tracker.prefixes()).unwrap_or_default()
}

pub fn choose_caching(client: &mut Client, choice: &[u8]) -> CommandResult {
    let Some(tracking) = &mut client.tracking else {
        return Err(Fault::err(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        ));
    };
    let (mode, choice, option) = match &upper(choice)[..] {
        b"YES" => (Mode::OptIn, "YES", "OPTIN"),
        b"NO" => (Mode::OptOut, "NO", "OPTOUT"),
        _ => return Err(SYNTAX),
    };
    if tracking.settings.mode != mode {
        return Err(Fault::err(format_args!(
            "CLIENT CACHING {choice} is only valid when tracking is enabled in {option} mode."
        )));
    }
    tracking.is_next_an_exception = true;
    Ok(Reply::OK)
}

pub fn redirection(client: &Client) -> Reply {
    Settings::redirection(client.tracking.as_ref().map(|tracking| tracking.settings)).into()
}

pub fn describe(client: &Client) -> Reply {
    let flags = client.tracking.as_deref().map_or(vec!["off"], flags);
    Reply::map([
        ("flags", Reply::Set(flags.into_iter().map(Reply::from).collect())),
        ("redirect", redirection(client)),
        ("prefixes", prefixes(client).into_iter().collect()),
    ])
}

fn flags(Tracking { settings, is_next_an_exception, .. }: &Tracking) -> Vec<&'static str> {
    let flags = [
        ("on", true),
        ("bcast", settings.mode == Mode::Broadcast),
        ("optin", settings.mode == Mode::OptIn),
        ("caching-yes", settings.mode == Mode::OptIn && *is_next_an_exception),
        ("optout", settings.mode == Mode::OptOut),
        ("caching-no", settings.mode == Mode::OptOut && *is_next_an_exception),
        ("noloop", settings.ignores_own_writes),
        ("broken_redirect", settings.is_redirect_broken),
    ];
    flags.into_iter().filter(|(_, holds)| *holds).map(|(flag, _)| flag).collect()
}
