//! Commands about the connection.

use bytes::Bytes;
use gmu_engine::Freshness;
use gmu_host::security::{Role, Token};

use super::server::REDIS_VERSION;
use super::upper;
use crate::Server;
use crate::db::Client;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::numbers::{integer, parse_integer};
use crate::reply::{Reply, RespVersion};

const LONGEST_NAME: usize = 1024;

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

pub fn select(_: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    check_database(&arguments[0]).map(|()| Reply::OK)
}

pub fn check_database(index: &[u8]) -> CommandResult<()> {
    if integer(index)? == 0 { Ok(()) } else { Err(Fault::err("DB index is out of range")) }
}

pub fn read_cached(_: &Server, client: &mut Client, _: &[Bytes]) -> CommandResult {
    client.freshness = Freshness::Cached;
    Ok(Reply::OK)
}

pub fn read_fresh(_: &Server, client: &mut Client, _: &[Bytes]) -> CommandResult {
    client.freshness = Freshness::Fresh;
    Ok(Reply::OK)
}

/// The user is `default` or the token's role. An open node answers as a Redis that has no password.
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
    if !security.role_of(token).is_ok_and(|role| user == b"default" || Role::named(user) == Some(role)) {
        return Err(Fault::error_reply("WRONGPASS invalid username-password pair or user is disabled."));
    }
    client.token = token;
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

pub fn client(_: &Server, client: &mut Client, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"ID", []) => Ok(client.id.into()),
        (b"GETNAME", []) => Ok(client.name.clone().into()),
        (b"SETNAME", [name]) => set_name(client, name),
        // Nothing here depends on a client's library, evicts keys or notes their use.
        (b"SETINFO", [_, _]) | (b"NO-EVICT" | b"NO-TOUCH", [_]) => Ok(Reply::OK),
        (b"INFO", []) => {
            let (name, flags) = (
                client.name.clone().unwrap_or_default(),
                if client.freshness == Freshness::Cached { 'r' } else { 'N' },
            );
            Ok(Reply::Text(format!(
                "id={} name={} flags={flags} db=0 resp={}\n",
                client.id,
                String::from_utf8_lossy(&name),
                client.resp_version as u8
            )))
        }
        (known @ (b"ID" | b"GETNAME" | b"SETNAME" | b"SETINFO" | b"NO-EVICT" | b"NO-TOUCH" | b"INFO"), _) => {
            Err(Fault::arity(&format!("client|{}", quoted(known).to_lowercase())))
        }
        _ => Err(Fault::subcommand("CLIENT", &arguments[0])),
    }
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
