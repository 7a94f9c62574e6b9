//! Commands about the connection.

use bytes::Bytes;
use gmu_engine::Freshness;
use gmu_host::security::{Grant, Role, Token};

use super::server::REDIS_VERSION;
use super::{client_list, tracking, upper};
use crate::Server;
use crate::db::Client;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::numbers::{integer, parse_integer};
use crate::reply::{Reply, RespVersion};
use crate::slots::Unblock;

const LONGEST_NAME: usize = 1024;
/// The user whose connections read at the level of that name.
pub const CACHED_USER: &str = "cached";

pub fn ping(_: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    match arguments {
        [] => Ok(Reply::status("PONG")),
        [message] => Ok(message.clone().into()),
        _ => Err(Fault::arity("ping")),
    }
}

pub fn echo(_: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    Ok(arguments[0].clone().into())
}

pub fn read_cached(_: &Server, client: &mut Client, _: &[Bytes]) -> CommandResult {
    client.freshness = Freshness::Cached;
    Ok(Reply::OK)
}

pub fn read_fresh(_: &Server, client: &mut Client, _: &[Bytes]) -> CommandResult {
    client.freshness = Freshness::Fresh;
    Ok(Reply::OK)
}

/// The user is `default`, `cached`, the token's user, or else its role. An open node answers as Redis with no password.
pub fn authenticate(server: &Server, client: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let security = &server.handle.services().security;
    let (user, token) = match arguments {
        [_] if security.is_open() => {
            return Err(Fault::err(
                "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            ));
        }
        [token] => (&b"default"[..], Some(Token::new(token))),
        [user, token] => (&user[..], Some(Token::new(token))),
        _ => return Err(SYNTAX),
    };
    let is_cached_user = user == CACHED_USER.as_bytes();
    let name = token.and_then(|token| security.user_of(token));
    let is_user_of = |grant: Grant| {
        is_cached_user
            || user == b"default"
            || user == name.as_deref().unwrap_or(grant.role.name()).as_bytes()
    };
    if !security.grant_of(token).is_ok_and(is_user_of) {
        return Err(Fault::error_reply("WRONGPASS invalid username-password pair or user is disabled."));
    }
    // Signing in again, as with a new token, does not undo a READONLY or a READWRITE.
    if is_cached_user != client.is_cached_user {
        client.freshness = if is_cached_user { Freshness::Cached } else { Freshness::Fresh };
    }
    (client.token, client.user, client.is_cached_user) = (token, name, is_cached_user);
    Ok(Reply::OK)
}

pub fn hello(server: &Server, client: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let resp_version = match arguments.first().map(|version| parse_integer(version)) {
        None => client.resp_version,
        Some(Some(2)) => RespVersion::Resp2,
        Some(Some(3)) => RespVersion::Resp3,
        Some(Some(_)) => return Err(Fault::error_reply("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Fault::err("Protocol version is not an integer or out of range")),
    };
    let mut options = arguments.get(1..).unwrap_or_default();
    while let [option, rest @ ..] = options {
        options = match (&upper(option)[..], rest) {
            (b"AUTH", [_, _, after @ ..]) => authenticate(server, client, &rest[..2]).map(|_| after)?,
            (b"SETNAME", [name, after @ ..]) => set_name(client, name).map(|_| after)?,
            _ => return Err(Fault::err(format_args!("Syntax error in HELLO option '{}'", quoted(option)))),
        };
    }
    client.role(server)?;
    client.resp_version = resp_version;
    Ok(Reply::map([
        ("server", Reply::from("redis")),
        ("version", REDIS_VERSION.into()),
        ("proto", (resp_version as i64).into()),
        ("id", client.id.into()),
        ("mode", "standalone".into()),
        ("role", "master".into()),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

pub fn client(server: &Server, client: &mut Client, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"ID", []) => Ok(client.id.into()),
        (b"GETNAME", []) => Ok(client.name.clone().into()),
        (b"SETNAME", [name]) => set_name(client, name),
        (b"SETINFO", [attribute, value]) => set_library(server, client, attribute, value),
        // No client is evicted, and every read counts as a use of its keys.
        (b"NO-EVICT" | b"NO-TOUCH", [_]) => Ok(Reply::OK),
        (b"CACHING", [choice]) => tracking::choose_caching(client, choice),
        (b"GETREDIR", []) => Ok(tracking::redirection(client)),
        (b"TRACKINGINFO", []) => Ok(tracking::describe(client)),
        (b"INFO", []) => Ok(client_list::describe(server.slots.find(client.id))),
        (b"LIST", filter) => {
            client.role(server)?.require(Role::ReadWrite)?;
            client_list::list(server, client, filter)
        }
        (b"KILL", filter @ [_, ..]) => {
            client.role(server)?.require(Role::Admin)?;
            client_list::kill(server, client, filter)
        }
        (b"UNBLOCK", [id, manner @ ..]) if manner.len() <= 1 => {
            client.role(server)?.require(Role::Admin)?;
            unblock(server, client, id, manner.first())
        }
        (
            known @ (b"ID" | b"GETNAME" | b"SETNAME" | b"SETINFO" | b"NO-EVICT" | b"NO-TOUCH" | b"INFO"
            | b"KILL" | b"REPLY" | b"UNBLOCK" | b"TRACKING" | b"CACHING" | b"GETREDIR"
            | b"TRACKINGINFO"),
            _,
        ) => Err(Fault::subcommand_arity("client", known)),
        _ => Err(Fault::subcommand("CLIENT", &arguments[0])),
    }
}

fn unblock(server: &Server, client: &Client, id: &[u8], manner: Option<&Bytes>) -> CommandResult {
    let manner = match manner.map(|word| upper(word)).as_deref() {
        None | Some(b"TIMEOUT") => Unblock::AsTimeout,
        Some(b"ERROR") => Unblock::AsError,
        Some(_) => return Err(Fault::err("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let slot = server.slots.find(integer(id)?).filter(|slot| client_list::may_see(server, client, slot));
    let unblock = slot.and_then(|slot| slot.profile.lock().unblock.take());
    Ok(unblock.is_some_and(|unblock| unblock.send(manner).is_ok()).into())
}

fn set_library(server: &Server, client: &Client, attribute: &[u8], value: &Bytes) -> CommandResult {
    let is_name = match &upper(attribute)[..] {
        b"LIB-NAME" => true,
        b"LIB-VER" => false,
        _ => return Err(Fault::err(format_args!("Unrecognized option '{}'", quoted(attribute)))),
    };
    // Libraries send this unasked, so a value that does not fit a line of CLIENT LIST is mended and not refused.
    let value =
        value.iter().take(LONGEST_NAME).map(|&byte| if byte.is_ascii_graphic() { byte } else { b'_' });
    if let Some(slot) = server.slots.find(client.id) {
        let profile = &mut *slot.profile.lock();
        *(if is_name { &mut profile.library_name } else { &mut profile.library_version }) = value.collect();
    }
    Ok(Reply::OK)
}

fn set_name(client: &mut Client, name: &Bytes) -> CommandResult {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(Fault::err("Client names cannot contain spaces, newlines or special characters."));
    } else if name.len() > LONGEST_NAME {
        return Err(Fault::err(format_args!("a client's name has at most {LONGEST_NAME} bytes")));
    }
    client.name = Some(name.clone()).filter(|name| !name.is_empty());
    Ok(Reply::OK)
}
