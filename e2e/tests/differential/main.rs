//! Sends the same random commands to gmu and to redis-server, and compares the replies. `e2e/redis` runs it.
//!
//! Each seed runs one episode of every theme, under one of three protocols. `GMU_REDIS_SEEDS=0..100` chooses the seeds,
//! and `GMU_REDIS_THEME=lists` keeps only the themes with that word in their name.

mod agreement;
mod channels;
mod cluster;
mod episode;
mod generator;
mod lacking;
mod libraries;
mod library;
mod open;
mod request;
#[path = "../../../node/cli/tests/api/rig/resp.rs"]
mod resp;
mod scripts;
mod sketches;
mod templates;
mod tracking;
mod twins;

use std::ops::Range;
use std::time::Instant;

use self::cluster::Cluster;
use self::resp::Resp;
use self::templates::THEMES;

/// A seed's remainder chooses among them. `e2e/redis` has started a cluster under the first.
const PROTOCOLS: [&str; 3] = ["gmu", "score", "ram-dur"];
/// By default Redis notices a timeout only ten times a second, and a large hash forgets the order of its fields.
const REDIS_SETTINGS: &str =
    "CONFIG SET hz 500 hash-max-listpack-entries 100000 hash-max-listpack-value 100000";

fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run this test through e2e/redis"))
}

fn given_nodes() -> Vec<String> {
    setting("GMU_RESP").split(',').map(String::from).collect()
}

fn seeds() -> Range<u64> {
    let seeds = std::env::var("GMU_REDIS_SEEDS").unwrap_or("0..3".to_owned());
    let range = seeds.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    range.expect("GMU_REDIS_SEEDS is a range, such as 0..100")
}

#[test]
fn every_data_command_is_in_a_template() {
    let mut node = Resp::connect(&given_nodes()[0]);
    let mut data_commands =
        Vec::from_iter(node.call(&["COMMAND", "LIST"]).items().iter().map(ToString::to_string));
    data_commands.retain(|name| {
        let flags = node.call(&["COMMAND", "INFO", name]).items().remove(0).items().remove(2).items();
        flags.iter().any(|flag| ["write", "readonly"].contains(&&*flag.to_string()))
    });
    assert!(data_commands.contains(&"get".to_owned()), "the flags were misread");
    data_commands.retain(|name| !templates::cover(name));
    assert!(data_commands.is_empty(), "add these to e2e/tests/differential/templates: {data_commands:?}");
}

/// All comparisons are in one test, since they share the one redis-server.
#[test]
fn gmu_answers_as_redis_does() {
    assert_eq!(Resp::connect(setting("REDIS_ADDRESS")).ask(REDIS_SETTINGS), "OK");
    library::compare(&given_nodes()[0]);
    let mut failures = 0;
    for (place, protocol) in PROTOCOLS.into_iter().enumerate() {
        let seeds = Vec::from_iter(seeds().filter(|seed| *seed as usize % PROTOCOLS.len() == place));
        let own = (place > 0 && !seeds.is_empty()).then(|| Cluster::start(protocol));
        let nodes = own.as_ref().map_or_else(given_nodes, |cluster| cluster.nodes.clone());
        failures += seeds.into_iter().map(|seed| run_seed(seed, protocol, &nodes)).sum::<usize>();
    }
    channels::compare();
    tracking::compare(&Cluster::single().nodes[0]);
    assert_eq!(failures, 0, "so many episodes found a difference, and each is described above");
}

/// Says how many of its episodes found a difference.
fn run_seed(seed: u64, protocol: &str, nodes: &[String]) -> usize {
    let wanted = std::env::var("GMU_REDIS_THEME").unwrap_or_default();
    let themes = Vec::from_iter(THEMES.iter().filter(|theme| theme.name.contains(&wanted)));
    assert!(!themes.is_empty(), "no theme has {wanted} in its name");
    let (began, mut replies, mut failures) = (Instant::now(), 0, 0);
    for theme in themes {
        let again = format!("GMU_REDIS_SEEDS={seed}..{} GMU_REDIS_THEME={} e2e/redis", seed + 1, theme.name);
        match episode::run(nodes, seed, theme) {
            Ok(tally) => {
                assert!(
                    tally.errors * 2 < tally.replies,
                    "{again}: most commands are wrong, so they test little"
                );
                replies += tally.replies;
            }
            Err(difference) => {
                println!("{again}, under {protocol}, {difference}\n");
                failures += 1;
            }
        }
    }
    println!("seed {seed} under {protocol}: {replies} replies matched in {:.1?}", began.elapsed());
    failures
}
