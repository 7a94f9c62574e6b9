//! FCALL and FUNCTION. A change to the libraries is part of its command's transaction.

mod catalog;
mod payload;

use bytes::Bytes;
use gmu_host::security::Role;

use self::catalog::{Catalog, library_of};
use super::databases::is_flush_mode;
use super::scripts::split;
use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, REPLY_TOO_LARGE, quoted};
use crate::glob::Glob;
use crate::limits::{MESSAGE_BYTES, SCRIPT_SOURCE_BYTES};
use crate::lua::{self, Library, Signature};
use crate::numbers::parse_integer;
use crate::reply::Reply;

pub async fn call(db: &mut Db, arguments: &[Bytes], read_only: bool) -> CommandResult {
    let library = library_of(db, &arguments[0]).await?;
    parse_integer(&arguments[1]).ok_or_else(|| Fault::err("Bad number of keys provided"))?;
    let (keys, rest) = split(&arguments[1..])?;
    lua::call(db, &library, &arguments[0], [keys, rest], read_only).await
}

pub async fn function(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"LOAD", [options @ .., code]) => load(db, options, code).await,
        (b"DELETE", [name]) => {
            let mut catalog = catalog_to_change(db).await?;
            if !catalog.remove(name) {
                return Err(Fault::err("Library not found"));
            }
            catalog.save(db).map(|()| Reply::OK)
        }
        (b"FLUSH", [mode]) if !is_flush_mode(mode) => {
            Err(Fault::err("FUNCTION FLUSH only supports SYNC|ASYNC option"))
        }
        (b"FLUSH", [] | [_]) => emptied_catalog(db).await?.save(db).map(|()| Reply::OK),
        (b"LIST", options) => list(db, options).await,
        (b"STATS", []) => Ok(statistics(&Catalog::read(db).await?)),
        (b"DUMP", []) => {
            let libraries = Catalog::read(db).await?.libraries(db).await?;
            Ok(payload::encode(libraries.iter().map(|library| &library.code[..])).into())
        }
        (b"RESTORE", [payload]) => restore(db, payload, b"APPEND").await,
        (b"RESTORE", [payload, policy]) => restore(db, payload, &upper(policy)).await,
        // No function holds up the server, and each ends at its limit.
        (b"KILL", []) => Err(Fault::error_reply("NOTBUSY No scripts in execution right now.")),
        (b"FLUSH" | b"RESTORE", [_, ..]) => Err(Fault::subcommand_syntax("FUNCTION", &arguments[0])),
        (known @ (b"LOAD" | b"DELETE" | b"STATS" | b"DUMP" | b"RESTORE" | b"KILL"), _) => {
            Err(Fault::subcommand_arity("function", known))
        }
        _ => Err(Fault::subcommand("FUNCTION", &arguments[0])),
    }
}

async fn catalog_to_change(db: &mut Db) -> CommandResult<Catalog> {
    db.client.role(&db.server)?.require(Role::ReadWrite)?;
    Catalog::read(db).await
}

/// A confined user's libraries are its own, whereas all other clients share theirs.
async fn emptied_catalog(db: &mut Db) -> CommandResult<Catalog> {
    let grant = db.client.grant(&db.server)?;
    grant.role.require(if grant.is_confined() { Role::ReadWrite } else { Role::Admin })?;
    let mut catalog = Catalog::read(db).await?;
    catalog.entries.clear();
    Ok(catalog)
}

async fn load(db: &mut Db, options: &[Bytes], code: &Bytes) -> CommandResult {
    if let Some(unknown) = options.iter().find(|option| upper(option) != b"REPLACE") {
        // It may be the code, with a word after it.
        let shown = String::from_utf8_lossy(&unknown[..unknown.len().min(SCRIPT_SOURCE_BYTES)]);
        return Err(Fault::err(format_args!(
            "Unknown option given: {}",
            shown.trim_end_matches(['\r', '\n'])
        )));
    }
    let (mut catalog, library) = (catalog_to_change(db).await?, Library::new(code.clone())?);
    let name = library.name.clone();
    if !options.is_empty() {
        catalog.remove(name.as_bytes());
    }
    catalog.add(db, library).await?;
    catalog.save(db).map(|()| name.into())
}

/// It restores all of the libraries, or none.
async fn restore(db: &mut Db, payload: &Bytes, policy: &[u8]) -> CommandResult {
    let mut catalog = match policy {
        b"FLUSH" => emptied_catalog(db).await?,
        b"APPEND" | b"REPLACE" => catalog_to_change(db).await?,
        _ => {
            return Err(Fault::err(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let libraries =
        payload::decode(payload)?.into_iter().map(Library::new).collect::<CommandResult<Vec<_>>>()?;
    for Library { name, .. } in &libraries {
        if catalog.remove(name.as_bytes()) && policy == b"APPEND" {
            return Err(Fault::err(format_args!("Library {name} already exists")));
        }
    }
    for library in libraries {
        catalog.add(db, library).await?;
    }
    catalog.save(db).map(|()| Reply::OK)
}

async fn list(db: &mut Db, options: &[Bytes]) -> CommandResult {
    let (mut with_code, mut pattern, mut options) = (false, None, options.iter());
    while let Some(option) = options.next() {
        match &upper(option)[..] {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                let given =
                    options.next().ok_or_else(|| Fault::err("library name argument was not given"))?;
                pattern = Some(given.to_ascii_lowercase());
            }
            _ => return Err(Fault::err(format_args!("Unknown argument {}", quoted(option)))),
        }
    }
    let (glob, mut listed, mut bytes) = (pattern.as_deref().map_or(Ok(Glob::ANY), Glob::new)?, Vec::new(), 0);
    for library in Catalog::read(db).await?.libraries(db).await? {
        if glob.matches(library.name.to_ascii_lowercase().as_bytes())? {
            let functions = lua::signatures(db, &library).await?.into_iter().map(describe).collect();
            let parts =
                [("library_name", library.name.into()), ("engine", "LUA".into()), ("functions", functions)];
            let code = with_code.then(|| ("library_code", Reply::from(library.code)));
            let reply = Reply::map(parts.into_iter().chain(code));
            bytes += reply.size();
            if bytes > MESSAGE_BYTES {
                return Err(REPLY_TOO_LARGE);
            }
            listed.push(reply);
        }
    }
    Ok(Reply::Array(listed))
}

fn describe(Signature { name, description, flags }: Signature) -> Reply {
    let flags = Reply::Set(flags.into_iter().map(Reply::status).collect());
    Reply::map([("name", name.into()), ("description", description.into()), ("flags", flags)])
}

fn statistics(catalog: &Catalog) -> Reply {
    let functions: usize = catalog.entries.iter().map(|entry| entry.functions.len()).sum();
    let counts = Reply::map([("libraries_count", catalog.entries.len()), ("functions_count", functions)]);
    Reply::map([("running_script", Reply::Nil), ("engines", Reply::map([("LUA", counts)]))])
}
