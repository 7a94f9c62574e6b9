//! Checks the commands whose results Redis leaves open: random picks, cursors, the clock's ids and rough trimming.
//!
//! gmu's result must be one that Redis could have given. If the command writes, Redis's data is then made the same as
//! gmu's. Say SPOP takes `a` in gmu and `b` in Redis: `a` must have been a member, and Redis gets `b` back and loses `a`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::agreement::{CLOCK_SLACK_MILLIS, agree, describe, integer, without_minus_zero};
use crate::request::Request;
use crate::resp::{Frame, Resp};
use crate::twins::{Twins, Verdict, run};

/// Redis trims whole nodes, which have this many entries.
const ROUGHNESS: i64 = 100;
/// The key under which Redis tries a command on a copy.
const TRIAL: &str = "trial";

pub fn check(twins: &mut Twins, request: &Request) -> Verdict {
    twins.compare(&["DISCARD", "UNWATCH"].map(Request::of))?;
    match &*request.name() {
        "SCAN" | "HSCAN" | "SSCAN" | "ZSCAN" => scan(twins, request),
        "HRANDFIELD" | "ZRANDMEMBER" | "SRANDMEMBER" | "SPOP" => pick(twins, request),
        "XADD" | "XTRIM" => change_stream(twins, request),
        "PEXPIRE" => expire(twins, request),
        "RANDOMKEY" => pick_key(twins, request),
        "PFCOUNT" => exchange_sketches(twins, request),
        "DUMP" => {
            exchange(twins, &["DUMP", &request.words[1]], &["RESTORE", &request.words[1], "0"], &["REPLACE"])
        }
        "FUNCTION" => exchange_libraries(twins),
        other => panic!("there is no check for {other}"),
    }
}

fn require(holds: bool, rule: &str, request: &Request, replies: [&Frame; 2]) -> Verdict {
    if holds { Ok(()) } else { Err(format!("{rule}: {}", describe(request, replies[0], replies[1]))) }
}

/// The texts in a reply, however it nests them.
fn leaves(reply: &Frame) -> Vec<String> {
    match reply {
        Frame::List(_, items) => items.iter().flat_map(leaves).collect(),
        Frame::Line('$' | '*' | '_' | '-', _) => Vec::new(),
        leaf => vec![without_minus_zero(leaf).to_string()],
    }
}

/// A whole pass must give the same elements, in any order and any number of times.
fn scan(twins: &mut Twins, request: &Request) -> Verdict {
    let [ours, theirs] = [&mut twins.gmu, &mut twins.redis].map(|side| whole_pass(side, request.clone()));
    require(
        without_minus_zero(&ours) == without_minus_zero(&theirs),
        "a whole pass differs",
        request,
        [&ours, &theirs],
    )
}

fn whole_pass(side: &mut Resp, mut request: Request) -> Frame {
    let (name, mut found) = (request.name(), BTreeSet::new());
    for _ in 0..100_000 {
        let reply = run(side, &request);
        let Frame::List('*', parts) = &reply else { return reply };
        let [cursor @ Frame::Blob('$', _), Frame::List('*', page)] = &parts[..] else { return reply };
        found.extend(page.chunks(if name == "HSCAN" || name == "ZSCAN" { 2 } else { 1 }).map(|element| {
            // How Redis spells a large score here depends on the size of the set.
            match element {
                [member, Frame::Blob('$', _)] if name == "ZSCAN" => {
                    let score: f64 = element[1].to_string().parse().expect("a score is a number");
                    vec![member.clone(), Frame::Line(',', score.to_string())]
                }
                _ => element.to_vec(),
            }
        }));
        if cursor.to_string() == "0" {
            return Frame::List('*', found.into_iter().flatten().collect());
        }
        request.words[if name == "SCAN" { 1 } else { 2 }] = cursor.to_string();
    }
    panic!("the pass of {request:?} does not end");
}

fn pick(twins: &mut Twins, request: &Request) -> Verdict {
    let (name, key) = (request.name(), request.words[1].as_str());
    let (listing, width): (&[&str], _) = match &*name {
        "HRANDFIELD" => (&["HGETALL", key], 2),
        "ZRANDMEMBER" => (&["ZRANGE", key, "0", "-1", "WITHSCORES"], 2),
        _ => (&["SMEMBERS", key], 1),
    };
    let all = leaves(&twins.redis.call(listing));
    let all = BTreeMap::from_iter(all.chunks(width).map(|element| (&element[0], element)));
    let replies = [&mut twins.gmu, &mut twins.redis].map(|side| run(side, request));
    let require = |holds, rule| require(holds, rule, request, replies.each_ref());
    require(have_same_shape(&replies[0], &replies[1]), "the shapes differ")?;

    let [ours, theirs] = replies.each_ref().map(leaves);
    let picks = Vec::from_iter(ours.chunks(if request.words.len() > 3 { 2 } else { 1 }));
    let exists = |pick: &&[String]| all.get(&pick[0]).is_some_and(|element| element.starts_with(pick));
    require(picks.iter().all(exists), "a pick is not in the collection")?;
    let distinct = BTreeSet::from_iter(&picks).len();
    if request.words.get(2).is_some_and(|count| count.starts_with('-')) {
        require(distinct > 1 || all.len() < 2 || picks.len() < 100, "the picks are not random")?;
    } else {
        require(distinct == picks.len(), "a pick is repeated")?;
    }
    // A set that both have emptied is gone from both.
    if name == "SPOP" && (1..all.len()).contains(&ours.len()) {
        for (command, members) in [("SADD", theirs), ("SREM", ours)] {
            twins.redis.call(&[vec![command.to_owned(), key.to_owned()], members].concat());
        }
    }
    Ok(())
}

fn pick_key(twins: &mut Twins, request: &Request) -> Verdict {
    let [ours, theirs] = [&mut twins.gmu, &mut twins.redis].map(|side| run(side, request));
    let exists = |key: &String| integer(&twins.redis.call(&["EXISTS", key])) == Some(1);
    let holds = have_same_shape(&ours, &theirs) && leaves(&ours).iter().all(exists);
    require(holds, "there is no such key", request, [&ours, &theirs])
}

/// Gives each server the bytes that the other answers to a question, in a command and before its options.
fn exchange(twins: &mut Twins, question: &[&str], command: &[&str], options: &[&str]) -> Verdict {
    let answers = [&mut twins.redis, &mut twins.gmu].map(|side| side.call(question));
    for (side, answer) in [&mut twins.gmu, &mut twins.redis].into_iter().zip(answers) {
        let Frame::Blob(_, bytes) = answer else { continue };
        let mut words = Vec::from_iter(command.iter().chain(options).map(|word| word.as_bytes()));
        words.insert(command.len(), &bytes);
        let reply = side.call(&words);
        if reply.to_string() != "OK" {
            return Err(format!("{command:?} with the other server's answer to {question:?} gave {reply:?}"));
        }
    }
    Ok(())
}

/// Each server goes on with the other's HyperLogLog.
fn exchange_sketches(twins: &mut Twins, request: &Request) -> Verdict {
    let (key, before) = (request.words[1].as_str(), twins.compare_one(request.clone())?);
    exchange(twins, &["GET", key], &["SET", key], &[])?;
    let after = twins.compare_one(request.clone())?;
    require(after == before, "the count has changed in the exchange", request, [&after, &before])
}

/// Each server loses its libraries, and restores the other's.
fn exchange_libraries(twins: &mut Twins) -> Verdict {
    let list = Request::of("FUNCTION LIST WITHCODE");
    let before = twins.compare_one(list.clone())?;
    exchange(twins, &["FUNCTION", "DUMP"], &["FUNCTION", "RESTORE"], &["FLUSH"])?;
    let after = twins.compare_one(list.clone())?;
    require(
        agree(&list, &after, &before),
        "the libraries have changed in the exchange",
        &list,
        [&after, &before],
    )
}

/// All is the same but the texts and scores.
fn have_same_shape(ours: &Frame, theirs: &Frame) -> bool {
    match (ours, theirs) {
        (Frame::List(our_marker, a), Frame::List(their_marker, b)) => {
            our_marker == their_marker
                && a.len() == b.len()
                && a.iter().zip(b).all(|(a, b)| have_same_shape(a, b))
        }
        (Frame::Blob('$', _), Frame::Blob('$', _)) | (Frame::Line(',', _), Frame::Line(',', _)) => true,
        _ => ours == theirs,
    }
}

/// An XADD ends with its id and one field.
fn change_stream(twins: &mut Twins, request: &Request) -> Verdict {
    let key = request.words[1].as_str();
    let (theirs, _) = try_on_copy(&mut twins.redis, request.clone());
    let ours = run(&mut twins.gmu, request);
    let require = |holds, rule| require(holds, rule, request, [&ours, &theirs]);
    if leaves(&ours).is_empty() || leaves(&theirs).is_empty() {
        return require(ours == theirs, "only one refused");
    }
    let (_, exact_length) = try_on_copy(&mut twins.redis, with_exact_trimming(request.clone()));
    if let ("XADD", [.., id, field, value]) = (&*request.name(), &request.words[..]) {
        require(ours == theirs || (id == "*" && are_near_in_time(&ours, &theirs)), "the id is wrong")?;
        let added = twins.redis.call(&["XADD", key, &ours.to_string(), field, value]);
        require(added == ours, "the id does not follow the last")?;
    }
    let [length, untrimmed] = [&mut twins.gmu, &mut twins.redis].map(|side| length_of(side, key));
    let limit = request.find("LIMIT").map(|place| request.words[place + 1].parse::<i64>().unwrap());
    let trims_enough = match (request.find("~"), limit) {
        (None, _) => length == exact_length,
        (_, Some(limit @ 1..)) => untrimmed - length <= limit,
        _ => length - exact_length < ROUGHNESS,
    };
    require(
        trims_enough && (exact_length..=untrimmed).contains(&length),
        "it kept a wrong number of entries",
    )?;
    require(request.name() == "XADD" || integer(&ours) == Some(untrimmed - length), "the count is wrong")?;
    twins.redis.call(&["XTRIM", key, "MAXLEN", &length.to_string()]);
    Ok(())
}

/// The reply, and the copy's length afterwards.
fn try_on_copy(redis: &mut Resp, mut request: Request) -> (Frame, i64) {
    redis.call(&["COPY", &request.words[1], TRIAL]);
    request.words[1] = TRIAL.to_owned();
    let outcome = (run(redis, &request), length_of(redis, TRIAL));
    redis.call(&["DEL", TRIAL]);
    outcome
}

fn length_of(side: &mut Resp, key: &str) -> i64 {
    integer(&side.call(&["XLEN", key])).unwrap_or(0)
}

fn with_exact_trimming(mut request: Request) -> Request {
    if let Some(place) = request.find("LIMIT") {
        request.words.drain(place..place + 2);
    }
    request.words.retain(|word| word != "~");
    request
}

/// Whether both ids come from the clock. Otherwise they follow a last id in the future, and must be equal.
fn are_near_in_time(ours: &Frame, theirs: &Frame) -> bool {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    [ours, theirs].iter().all(|id| {
        let millis = id.to_string().split_once('-').and_then(|(millis, _)| millis.parse::<i64>().ok());
        millis.is_some_and(|millis| (millis - now).abs() < CLOCK_SLACK_MILLIS)
    })
}

/// The servers need not lose the key at the same moment, so this waits until both have.
fn expire(twins: &mut Twins, request: &Request) -> Verdict {
    twins.compare_one(request.clone())?;
    let began = Instant::now();
    for side in [&mut twins.gmu, &mut twins.redis] {
        while integer(&side.call(&["EXISTS", &request.words[1]])) != Some(0) {
            if began.elapsed() > Duration::from_secs(10) {
                return Err(format!("the key outlived {request:?}"));
            }
        }
    }
    Ok(())
}
