//! Session tokens. Their checksum is no secret, so anyone can make one that parses.

use gmu_engine::Session;
use gmu_fuzz::{Rng, mutate, number, pick, within_memory};
use gmu_proto::v1::store_client::StoreClient;
use gmu_proto::{text, v1};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tonic::Status;
use tonic::transport::Channel;
use xxhash_rust::xxh3::xxh3_64;

use super::{BRIEF_WAIT, CLUSTERS, FAR_EPOCH, assert_no_panic, forged, forged_epoch};
use crate::grpc::{cause, put};
use crate::rig::Cluster;

/// A token's format, cluster, epoch and clock.
type Fields = (u8, u64, u64, Vec<u64>);

const WORDS: &[&[u8]] = &[
    b"\0",
    b"\x01",
    b"\x7f",
    b"\x80",
    b"=",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
];

fn sealed(body: &[u8]) -> Vec<u8> {
    [body, &(xxh3_64(body) as u32).to_le_bytes()].concat()
}

#[test]
fn a_changed_token_is_refused_and_a_forged_one_is_written_as_it_was_read() {
    gmu_fuzz::run(1, |rng| {
        let clock = (0..*pick(&[0, 1, 3, gmu_intent::MAX_MEMBERS], rng)).map(|_| number(rng)).collect();
        let body = postcard::to_stdvec::<Fields>(&(1, rng.u64(..), number(rng).max(1), clock)).unwrap();
        let token = sealed(&body);
        assert_eq!(Session::from_bytes(&token).unwrap().to_bytes(), token);
        let as_text = mutate(text::format_session(&token).as_bytes(), WORDS, rng);
        let from_text = text::parse_session(&String::from_utf8_lossy(&as_text));
        for damaged in from_text.into_iter().chain([mutate(&token, WORDS, rng)]) {
            assert!(damaged == token || damaged.is_empty() || Session::from_bytes(&damaged).is_err());
        }

        let forgery = sealed(&mutate(&body, WORDS, rng));
        let Ok(session) = within_memory(32 * forgery.len(), || Session::from_bytes(&forgery)) else {
            return false;
        };
        let mut merged = Session::from_bytes(&token).unwrap();
        merged.merge(&session);
        for token in [session, merged].map(|session| session.to_bytes()) {
            assert_eq!(Session::from_bytes(&token).unwrap().to_bytes(), token);
        }
        true
    });
}

/// The fields of a token made from a real one.
fn forge((format, cluster, epoch, mut clock): Fields, rng: &mut Rng) -> Fields {
    clock.resize(*pick(&[clock.len(), clock.len(), rng.usize(..6), gmu_intent::MAX_MEMBERS], rng), 0);
    for _ in 0..3 {
        rng.choice(&mut clock).into_iter().for_each(|entry| *entry = forged(*entry, rng));
    }
    (format, if rng.u8(..16) == 0 { rng.u64(..) } else { cluster }, forged_epoch(epoch, rng), clock)
}

async fn get(
    node: &mut StoreClient<Channel>,
    key: &str,
    freshness: i32,
    session: Vec<u8>,
) -> Result<Vec<u8>, Status> {
    let reply = node.get(v1::GetRequest { key: key.into(), freshness, session }).await?;
    Ok(reply.into_inner().stored.unwrap_or_default().value.into())
}

/// Reads, scans or writes under a token. A fresh read must give the key's present value.
async fn use_token(
    node: &mut StoreClient<Channel>,
    [key, value]: [&str; 2],
    session: Vec<u8>,
    rng: &mut Rng,
) -> Result<(), Status> {
    match rng.u8(..5) {
        0 => assert_eq!(get(node, key, v1::Freshness::Fresh.into(), session).await?, value.as_bytes()),
        1 => drop(get(node, key, v1::Freshness::Cached.into(), session).await?),
        2 => {
            let request =
                v1::ScanRequest { session, freshness: rng.i32(0..2), limit: 10, ..Default::default() };
            let mut pages = node.scan(request).await?.into_inner();
            while pages.message().await?.is_some() {}
        }
        _ => drop(node.put(v1::PutRequest { session, ..put(key, value) }).await?),
    }
    Ok(())
}

#[test]
fn a_forged_token_is_served_or_refused_and_spoils_no_other_session() {
    let runtime = Runtime::new().unwrap();
    for flags in CLUSTERS {
        let cluster = Cluster::start(flags);
        let nodes = Vec::from_iter(cluster.nodes().iter().map(|node| runtime.block_on(node.stub())));
        let mut honest = Vec::new();
        gmu_fuzz::run(200, |rng| {
            let [mut writer, mut target, mut reader] = [(); 3].map(|()| pick(&nodes, rng).clone());
            // Each case has its own key, since a write that the test has given up on may still commit.
            let (key, value) = (format!("key-{}", rng.u64(..)), rng.u64(..).to_string());
            runtime.block_on(async {
                let request = v1::PutRequest { session: honest.clone(), ..put(&key, &*value) };
                honest = writer.put(request).await.unwrap().into_inner().session;
                let real: Fields = postcard::from_bytes(&honest).unwrap();
                let fields @ (_, _, epoch, clock) = &forge(real.clone(), rng);
                // Under RAM-DUR a node also waits for a count of commits that it lacks.
                let waits =
                    *epoch >= FAR_EPOCH || flags.contains(&"ram-dur") && clock.first() > real.3.first();
                let usage = use_token(
                    &mut target,
                    [&key, &value],
                    sealed(&postcard::to_stdvec(fields).unwrap()),
                    rng,
                );
                let outcome = if waits { timeout(BRIEF_WAIT, usage).await.ok() } else { Some(usage.await) };
                match &outcome {
                    Some(Err(status)) => {
                        assert!(waits || cause(status).1 == "bad_session", "{fields:?}: {status}")
                    }
                    Some(Ok(())) => assert!(*epoch < FAR_EPOCH),
                    None => {}
                }
                let read = get(&mut reader, &key, rng.i32(0..2), honest.clone()).await;
                assert_eq!(read.unwrap(), value.as_bytes());
                outcome.is_some_and(|outcome| outcome.is_ok())
            })
        });
        assert_no_panic(&cluster);
    }
}
