//! Who listens to each topic, here and behind each link, and so where a note must go.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use gmu_proto::peer::note::Content;
use gmu_proto::peer::{Interest, Published};

use super::link::{Link, Peer};
use super::{PATIENCE, Sort, Topic};
use crate::glob;

const SORTS: usize = Sort::AllKeys as usize + 1;
/// Past this many, it forgets which messages it has seen. Each restart of a node adds one.
const MOST_ORIGINS: usize = 4096;

pub struct Routes {
    /// By sort and name. A topic that nobody listens to has no entry.
    audiences: [HashMap<Bytes, Audience>; SORTS],
    links: BTreeMap<u64, Arc<Link>>,
    last_link: u64,
    origin: u64,
    last_sequence: u64,
    /// The last message from each other process.
    sequences: HashMap<u64, u64>,
    pub is_monitored: Arc<AtomicBool>,
}

/// The number of listeners behind each link, by its id. Those of this node are under none.
type Audience = Vec<(Option<u64>, u64)>;

/// How many listeners a note was for.
#[derive(Default)]
pub struct Reach {
    pub here: u64,
    pub elsewhere: u64,
}

/// Whether a note that came by one link, or began here, goes out by another. Hubs hear each other directly.
fn passes(from: Option<&Link>, to: &Link) -> bool {
    from.is_none_or(|from| from.id != to.id && (from.peer == Peer::Leaf || to.peer == Peer::Leaf))
}

impl Routes {
    pub fn new(origin: u64) -> Self {
        let (audiences, links, sequences, is_monitored) = Default::default();
        Self { audiences, links, last_link: 0, origin, last_sequence: 0, sequences, is_monitored }
    }

    pub fn open(&mut self, peer: Peer) -> Arc<Link> {
        if let Some(old) = self.links.values().find(|old| old.peer == peer && peer != Peer::Leaf).cloned() {
            self.close(&old);
        }
        self.last_link += 1;
        let link = Arc::new(Link::new(self.last_link, peer));
        for topic in self.topics_where(|_| true) {
            if let count @ 1.. = self.count_for(&link, &topic) {
                link.send(interest(&topic, count));
            }
        }
        // Nobody waits for it, but its answer shows that the link is greeted.
        drop(link.probe(PATIENCE));
        self.links.insert(link.id, link.clone());
        link
    }

    pub fn close(&mut self, link: &Link) {
        link.ended.cancel();
        for topic in self.topics_where(|audience| audience.iter().any(|&(id, _)| id == Some(link.id))) {
            self.set_interest(Some(link), &topic, 0);
        }
        self.links.remove(&link.id);
    }

    /// The links by which a note goes on.
    pub fn onward(&self, from: Option<&Link>) -> impl Iterator<Item = &Arc<Link>> {
        self.links.values().filter(move |to| passes(from, to))
    }

    /// Notes how many listen behind a link, or here, and tells the links that it concerns.
    pub fn set_interest(&mut self, from: Option<&Link>, topic: &Topic, count: u64) {
        let (place, audiences) = (from.map(|link| link.id), &mut self.audiences[topic.sort as usize]);
        if place.is_some_and(|id| !self.links.contains_key(&id)) {
            return;
        }
        let audience = audiences.entry(topic.name.clone()).or_default();
        audience.retain(|&(other, _)| other != place);
        if count > 0 {
            audience.push((place, count));
        } else if audience.is_empty() {
            audiences.remove(&topic.name);
        }
        if *topic == Topic::MONITOR {
            self.is_monitored.store(self.listeners(topic) > 0, Relaxed);
        }
        self.onward(from).for_each(|link| link.send(interest(topic, self.count_for(link, topic))));
    }

    /// Sends a note on to those who listen to its topic.
    pub fn send(&self, from: Option<&Link>, topic: &Topic, content: &Content) -> Reach {
        let (mut reach, mut sent_to) = (Reach::default(), Vec::new());
        for &(place, count) in self.matching(topic) {
            let Some(id) = place else {
                reach.here += count;
                continue;
            };
            reach.elsewhere += count;
            if passes(from, &self.links[&id]) && !sent_to.contains(&id) {
                self.links[&id].send(content.clone());
                sent_to.push(id);
            }
        }
        reach
    }

    /// Gives a message that begins here its place among the others.
    pub fn number(&mut self, message: &mut Published) {
        self.last_sequence += 1;
        (message.origin, message.sequence) = (self.origin, self.last_sequence);
    }

    /// When a leaf moves to another hub, a message can arrive by both ways, or after a later one.
    pub fn is_new(&mut self, message: &Published) -> bool {
        if self.sequences.len() > MOST_ORIGINS {
            self.sequences.clear();
        }
        let last = self.sequences.entry(message.origin).or_default();
        let is_new = message.origin != self.origin && message.sequence > *last;
        *last = message.sequence.max(*last);
        is_new
    }

    pub fn reach(&self, channel: &Topic) -> u64 {
        self.matching(channel).map(|(_, count)| count).sum()
    }

    pub fn listeners(&self, topic: &Topic) -> u64 {
        self.exactly(topic).map(|(_, count)| count).sum()
    }

    pub fn has_listeners(&self, sort: Sort, name: &[u8]) -> bool {
        self.audiences[sort as usize].contains_key(name)
    }

    pub fn names(&self, sort: Sort) -> impl ExactSizeIterator<Item = &Bytes> {
        self.audiences[sort as usize].keys()
    }

    /// The listeners that a link reaches through this node.
    fn count_for(&self, link: &Link, topic: &Topic) -> u64 {
        let is_reached = |place: Option<u64>| passes(place.map(|id| &*self.links[&id]), link);
        self.exactly(topic).filter(|(place, _)| is_reached(*place)).map(|(_, count)| count).sum()
    }

    fn exactly(&self, topic: &Topic) -> impl Iterator<Item = &(Option<u64>, u64)> {
        self.audiences[topic.sort as usize].get(&topic.name).into_iter().flatten()
    }

    /// With the listeners of the patterns that it matches.
    fn matching(&self, topic: &Topic) -> impl Iterator<Item = &(Option<u64>, u64)> {
        self.exactly(topic).chain(
            patterns_for(topic, &self.audiences[Sort::Pattern as usize]).flat_map(|(_, audience)| audience),
        )
    }

    fn topics_where(&self, is_wanted: impl Fn(&Audience) -> bool) -> Vec<Topic> {
        let mut topics = Vec::new();
        for (sort, audiences) in (0..).map_while(|sort| Sort::try_from(sort).ok()).zip(&self.audiences) {
            let wanted = audiences.iter().filter(|(_, audience)| is_wanted(audience));
            topics.extend(wanted.map(|(name, _)| Topic { sort, name: name.clone() }));
        }
        topics
    }
}

/// The entries whose patterns match a channel. Patterns do not apply to shard channels or keys.
pub fn patterns_for<'a, T>(
    topic: &Topic,
    patterns: &'a HashMap<Bytes, T>,
) -> impl Iterator<Item = (&'a Bytes, &'a T)> {
    let candidates = (topic.sort == Sort::Channel).then_some(patterns).into_iter().flatten();
    candidates.filter(|(pattern, _)| glob::matches(pattern, &topic.name) == Some(true))
}

fn interest(topic: &Topic, count: u64) -> Content {
    Content::Interest(Interest { sort: topic.sort.into(), name: topic.name.clone(), count })
}
