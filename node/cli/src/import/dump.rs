//! Imports an RDB file. The first pass reads it to its checksum, and the second stores what the first has chosen.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{Read, Seek},
    path::Path,
    sync::mpsc,
    thread,
};

use anyhow::{Context, Result, bail, ensure};
use gmu_client::Client;
use gmu_dump::{Entry, HEADER_BYTES, Part, Reader, Version};
use gmu_engine::{Database, Key, limits::MAX_VALUE_BYTES};
use gmu_intent::ClusterVersion;
use gmu_rows::Attributes;
use serde_json::json;

use super::storing::{self, Item};
use super::{Args, refusal};
use crate::{
    exit::Exit,
    output::{self, counted},
    progress::{Progress, percent},
};

const NAMED_KEYS: usize = 10;
const PARTS_READ_AHEAD: usize = 16;

pub struct DumpFile {
    pub name: String,
    /// It stays open, so it does no harm if Redis saves a new file under its name.
    pub file: File,
    pub notes: Vec<String>,
    /// The one database to take.
    pub only: Option<u64>,
}

/// By its name too, so that a dump with a damaged start is never read as a table.
pub fn is_dump(path: &Path) -> bool {
    let mut header = [0; HEADER_BYTES];
    let is_named_so = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("rdb"));
    let mut read = || File::open(path)?.read_exact(&mut header);
    path.is_file() && (is_named_so || read().is_ok() && Version::of_header(&header).is_some())
}

pub async fn import(client: &Client, source: DumpFile, args: &Args) -> Result<Exit> {
    let DumpFile { name, file, mut notes, only } = source;
    let mut choice = Choice {
        only,
        into: Some(args.remote.database).filter(|&database| database != Database::FIRST),
        prefix: args.prefix().into(),
        unix_millis: jiff::Timestamp::now().as_millisecond().unsigned_abs(),
        skipped: Vec::new(),
    };
    let check = async {
        let survey = Survey::of(&file, &mut choice, &mut notes)?;
        survey.check(&choice, args.skip_unsupported, &mut notes)?;
        survey.check_cluster(client, &choice).await.map(|()| survey)
    };
    let survey = check.await.with_context(|| refusal(&name))?;
    notes.iter().for_each(|note| args.show_note(&name, note));

    let keys = survey.databases.values().sum();
    let replaced = storing::store(client, read_items(file, choice, keys), keys, "key").await?;
    if args.remote.json {
        let Survey { databases, expired, unsupported, .. } = survey;
        output::line(json!({
            "keys": keys, "databases": databases, "replaced": replaced,
            "expired": expired, "skipped": unsupported, "notes": notes,
        }))?;
    } else {
        let each = survey.databases.iter().map(|(database, keys)| format!("{keys} from database {database}"));
        let each = if keys > 0 { format!(": {}", Vec::from_iter(each).join(", ")) } else { String::new() };
        let replaced = storing::describe_replaced(replaced);
        output::line(format_args!("imported {}{each}{replaced}", counted(keys, "key")))?;
    }
    Ok(Exit::Done)
}

/// Which keys are stored, and where. Both passes ask it, so they agree.
struct Choice {
    only: Option<u64>,
    into: Option<Database>,
    prefix: Vec<u8>,
    /// When the import began.
    unix_millis: u64,
    /// The offsets of the entries that cannot be kept, in order.
    skipped: Vec<u64>,
}

impl Choice {
    fn covers(&self, entry: &Entry) -> bool {
        self.only.is_none_or(|only| only == entry.database)
    }

    fn has_expired(&self, entry: &Entry) -> bool {
        entry.expires_unix_millis.is_some_and(|deadline| deadline < self.unix_millis)
    }

    fn database_for(&self, number: u64) -> Option<Database> {
        self.into.or_else(|| u8::try_from(number).ok()?.try_into().ok())
    }

    fn key_for(&self, entry: &Entry) -> Vec<u8> {
        [&self.prefix[..], &entry.key].concat()
    }

    fn why_not_kept(&self, entry: &Entry) -> Option<String> {
        let Some(database) = self.database_for(entry.database) else {
            return Some("gmu has only the databases 0 to 15".to_owned());
        };
        let bad_key = Key::in_database(database, &self.key_for(entry)).err().map(|cause| cause.to_string());
        bad_key.or_else(|| entry.unsupported.as_ref().map(ToString::to_string))
    }

    fn item(&self, entry: &Entry, Part { kind, bytes, more }: Part<'_>) -> Option<Item> {
        if !self.covers(entry) || self.has_expired(entry) || self.skipped.binary_search(&entry.offset).is_ok()
        {
            return None;
        }
        let attributes = Attributes { kind, expires_unix_millis: entry.expires_unix_millis, more };
        let database = self.database_for(entry.database)?;
        Some(Item { database, key: self.key_for(entry), value: bytes.into(), attributes, line: None })
    }
}

/// What the first pass has found.
#[derive(Default)]
struct Survey {
    /// The keys to store, by their database in the file.
    databases: BTreeMap<u64, u64>,
    expired: u64,
    unsupported: u64,
    /// The first of those, each with its cause.
    named: Vec<String>,
    needs_second_version: bool,
}

impl Survey {
    fn of(mut file: &File, choice: &mut Choice, notes: &mut Vec<String>) -> Result<Self> {
        file.rewind()?;
        let (total_bytes, mut reader) = (file.metadata()?.len(), Reader::open(file, MAX_VALUE_BYTES)?);
        let (mut survey, mut progress) = (Self::default(), Progress::new());
        loop {
            let (mut has_value, mut is_new_kind) = (false, false);
            let look = |entry: &Entry, part: Part<'_>| {
                has_value = true;
                is_new_kind |= Attributes { kind: part.kind, more: part.more, ..Default::default() }
                    .need_second_format();
                progress.show(|| format!("checking the dump: {}%", percent(entry.offset, total_bytes)));
            };
            let Some(entry) = reader.next_entry(look)? else { break };
            if !choice.covers(&entry) {
                continue;
            }
            if choice.has_expired(&entry) {
                survey.expired += 1;
            } else if let Some(cause) = choice.why_not_kept(&entry) {
                survey.unsupported += 1;
                choice.skipped.push(entry.offset);
                if survey.named.len() < NAMED_KEYS {
                    survey.named.push(format!("{} in database {} ({cause})", entry.quoted(), entry.database));
                }
            } else if has_value {
                *survey.databases.entry(entry.database).or_default() += 1;
                survey.needs_second_version |= is_new_kind;
            }
        }
        notes.extend(reader.notes().iter().map(ToString::to_string));
        Ok(survey)
    }

    fn check(&self, choice: &Choice, may_skip: bool, notes: &mut Vec<String>) -> Result<()> {
        if self.unsupported > 0 {
            let more = if self.unsupported > self.named.len() as u64 { ", and more" } else { "" };
            let keys = format!(
                "{} that gmu cannot keep: {}{more}",
                counted(self.unsupported, "key"),
                self.named.join(", ")
            );
            ensure!(may_skip, "it has {keys}; change them at the source, or pass --skip-unsupported");
            notes.push(format!("left out {keys}"));
        }
        if self.expired > 0 {
            notes.push(format!("left out {} that had expired", counted(self.expired, "key")));
        }
        if let (Some(into), 2..) = (choice.into, self.databases.len()) {
            bail!(
                "it has keys in several databases, which would be mixed in database {into}; drop --database"
            );
        }
        Ok(())
    }

    /// Finds out before the first write whether the cluster would refuse a later one.
    async fn check_cluster(&self, client: &Client, choice: &Choice) -> Result<()> {
        if self.needs_second_version
            && let Some(view) = client.status().await?.view
        {
            let what = "a list, a set, a sorted set, a stream or a large hash";
            view.cluster_version.require(ClusterVersion::SECOND, what).map_err(anyhow::Error::msg)?;
        }
        for database in self.databases.keys().filter_map(|&number| choice.database_for(number)) {
            // A token may be confined to some databases.
            let client = client.with_database(database.number()).await?;
            client.scan_in_parts(gmu_client::Range::default().limit(1)).await?;
        }
        Ok(())
    }
}

/// The second pass. It has a thread of its own, since the reader cannot pause between the parts of a value.
fn read_items(file: File, choice: Choice, keys: u64) -> impl Iterator<Item = Result<Item>> {
    let (sender, receiver) = mpsc::sync_channel(PARTS_READ_AHEAD);
    thread::spawn(move || {
        let read = || {
            (&file).rewind()?;
            let (mut reader, mut sent, mut is_wanted) = (Reader::open(&file, MAX_VALUE_BYTES)?, 0, true);
            while is_wanted {
                let send = |entry: &Entry, part: Part<'_>| {
                    let Some(item) = choice.item(entry, part) else { return };
                    sent += u64::from(!part.more);
                    is_wanted = sender.send(Ok(item)).is_ok();
                };
                if reader.next_entry(send)?.is_none() {
                    break;
                }
            }
            ensure!(sent == keys, "it has other keys now");
            Ok(())
        };
        if let Err(cause) = read().context("the dump could not be read again as it was checked") {
            // Nobody listens if the import has failed already.
            let _ = sender.send(Err(cause));
        }
    });
    receiver.into_iter()
}
