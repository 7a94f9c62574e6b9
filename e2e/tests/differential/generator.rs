//! Draws random commands, mostly right, from the templates.

use std::collections::HashMap;

use fastrand::Rng;

use crate::libraries::{BAD_LIBRARIES, LIBRARIES};
use crate::request::{Request, Way};
use crate::resp::Frame;
use crate::scripts::{APPENDING, MATCHING, PATTERN_PARTS, SCRIPTS, SHRINKING};
use crate::templates::{self, Theme, commands_of};

const VALUES: &str =
    " 0 1 -7 007 12 3.5 1e2 9223372036854775807 text mytext ohmytext \r\n\u{0} {\"a\":[1,null]}";
const MEMBERS: &str = "a b c ab B 1 2 10 -3  \r\n 1:x, k\u{e9}\u{0}";
/// The ids that the test chooses lie after any that the clock gives.
const FIRST_MILLISECOND: u64 = 4_000_000_000_000;
/// Their results can pass 2^63, and Redis leaves it to the processor what such a number of Lua's becomes.
const NOT_FOR_SCRIPTS: [&str; 7] = ["INCR", "DECR", "INCRBY", "DECRBY", "HINCRBY", "BITFIELD", "BITFIELD_RO"];
/// Redis checks the arguments of their subcommands when they are queued, and gmu when they run.
const WITH_SUBCOMMANDS: [&str; 5] = ["COMMAND", "FUNCTION", "SCRIPT", "XGROUP", "XINFO"];
/// With one word less, they would pick at random.
const PICKING: [&str; 2] = ["HRANDFIELD", "ZRANDMEMBER"];

pub enum Step {
    Pipeline(Vec<Request>),
    /// A command whose result Redis leaves open.
    Open(Vec<String>, Way),
}

pub struct Generator {
    pub random: Rng,
    theme: &'static Theme,
    /// The theme's own, and those for any type.
    templates: [Vec<&'static str>; 2],
    choices: HashMap<&'static str, Vec<&'static str>>,
    lifetimes: u64,
    /// How many stream ids it has made.
    ids: u64,
    /// Ids that consumers were given lately, which are worth acknowledging, claiming or deleting.
    delivered: Vec<String>,
}

impl Generator {
    pub fn new(seed: u64, theme: &'static Theme) -> Self {
        let seed = theme.name.bytes().fold(seed, |seed, byte| seed.wrapping_mul(31) ^ u64::from(byte));
        Self {
            random: Rng::with_seed(seed),
            theme,
            templates: [theme.templates(), templates::for_any_type()],
            choices: templates::choices().collect(),
            lifetimes: 0,
            ids: 0,
            delivered: Vec::new(),
        }
    }

    /// What an episode begins with. The key `text` always holds a string, unless a flush has removed it.
    pub fn filling(&mut self) -> Vec<Request> {
        let mut templates = self.templates[0].clone();
        templates.retain(|template| template.starts_with("fill: "));
        let lines = templates.iter().chain(&templates).flat_map(|template| commands_of(template));
        lines.chain(["SET text text"]).map(|line| Request::plain(self.words(line))).collect()
    }

    pub fn step(&mut self) -> Step {
        let mut requests = Vec::new();
        for _ in 0..self.random.usize(1..=5) {
            let group = usize::from(self.random.u8(..6) == 0);
            let template = *self.random.choice(&self.templates[group]).unwrap();
            let mut commands = Vec::from_iter(commands_of(template).map(|line| self.words(line)));
            match (template.starts_with("open: "), commands.len()) {
                (true, _) if requests.is_empty() => {
                    let ways = [Way::Plain, Way::Plain, Way::InMulti, self.script_way()];
                    return Step::Open(commands.remove(0), self.random.choice(ways).unwrap());
                }
                (true, _) => break,
                (false, 1) => requests.extend(self.vary(commands.remove(0))),
                (false, _) => requests.extend(commands.into_iter().map(Request::plain)),
            }
        }
        Step::Pipeline(requests)
    }

    /// Notes the first ids in a reply to XREADGROUP.
    pub fn notice_delivery(&mut self, reply: &Frame) {
        match reply {
            Frame::List(_, items) => match &items[..] {
                [Frame::Blob(_, id), Frame::List(..)] if id.contains(&b'-') => {
                    self.delivered.insert(0, items[0].to_string());
                    self.delivered.truncate(12);
                }
                _ => items.iter().take(4).for_each(|item| self.notice_delivery(item)),
            },
            Frame::Line(..) | Frame::Blob(..) => {}
        }
    }

    /// Now and then it spoils the command, puts it in a script, or asks whether it disturbs a WATCH.
    fn vary(&mut self, mut words: Vec<String>) -> Vec<Request> {
        let name = words[0].clone();
        let mut requests = Vec::new();
        match self.random.u8(..60) {
            0 | 1 if PICKING.contains(&&*name) => {}
            spoiling @ (0 | 1) => {
                if WITH_SUBCOMMANDS.contains(&&*name) {
                    requests.push(Request::of("DISCARD"));
                }
                if spoiling == 0 && words.len() > 1 {
                    drop(words.pop())
                } else {
                    words.push("junk".to_owned())
                }
            }
            2 => words[0].make_ascii_lowercase(),
            3..10 if !NOT_FOR_SCRIPTS.contains(&&*name) => {
                return vec![Request::new(words, self.script_way())];
            }
            10..18 => {
                let watch = Request::of(&format!("WATCH {}", self.theme.keys));
                return vec![watch, Request::plain(words), Request::of("MULTI"), Request::of("EXEC")];
            }
            _ => {}
        }
        requests.push(Request::plain(words));
        requests
    }

    fn script_way(&mut self) -> Way {
        Way::InScript { uses_resp3: self.random.bool() }
    }

    fn words(&mut self, line: &str) -> Vec<String> {
        let mut words = Vec::new();
        for slot in line.split(' ') {
            let (slot, times) = match slot {
                _ if let Some(slot) = slot.strip_suffix('?') => (slot, usize::from(self.random.u8(..3) == 0)),
                _ if let Some(slot) = slot.strip_suffix("...") => (slot, self.random.usize(1..=4)),
                _ if let Some(slot) = slot.strip_suffix("***") => (slot, self.many()),
                _ => (slot, 1),
            };
            for _ in 0..times {
                let choice = self.one_of(slot, '|');
                words
                    .extend(choice.split('+').map(|word| self.draw(word)).filter(|word| word != "<nothing>"));
            }
        }
        words
    }

    /// A large collection's sizes lie on both sides of what fits one value.
    fn many(&mut self) -> usize {
        let most = if self.theme.is_large {
            self.random.choice([40, 150, 300, 300, 900, 2500]).unwrap()
        } else {
            10
        };
        self.random.usize(most / 2..=most)
    }

    /// Replaces the name in a word, if it has one.
    fn draw(&mut self, word: &str) -> String {
        let Some((start, end)) = word.find('<').zip(word.find('>')) else { return word.to_owned() };
        let (is_large, name) = (self.theme.is_large, &word[start..=end]);
        let drawn = match name {
            "<own>" => self.one_of(self.theme.keys, ' ').to_owned(),
            "<value>" | "<member>" if is_large && self.random.u8(..12) == 0 && word == name => self.long(),
            "<value>" => self.one_of(VALUES, ' ').to_owned(),
            "<member>" if self.random.u8(..4) < if is_large { 1 } else { 2 } => {
                self.one_of(MEMBERS, ' ').to_owned()
            }
            "<member>" | "<numbered>" => format!("m{}", self.number()),
            "<number>" => self.number().to_string(),
            "<count>" | "<rank>" if self.random.u8(..20) == 0 => self.draw("<unusual-count>"),
            "<count>" => self.count().to_string(),
            "<rank>" => (self.count() * self.random.choice([1, 1, -1]).unwrap()).to_string(),
            "<seconds>" => self.lifetime().to_string(),
            "<millis>" => (self.lifetime() * 1000).to_string(),
            "<next-id>" => self.next_id(),
            "<id>"
                if self.random.bool()
                    && let Some(id) = self.random.choice(&self.delivered) =>
            {
                id.clone()
            }
            "<id>" => format!("{}-{}", self.millisecond(), self.random.u8(..2)),
            "<millisecond>" => self.millisecond().to_string(),
            "<script>" => self.random.choice(SCRIPTS).unwrap().to_string(),
            "<library>" => self.random.choice(LIBRARIES).unwrap().to_string(),
            "<bad-library>" => self.random.choice(BAD_LIBRARIES).unwrap().to_string(),
            "<longitude>" => self.degrees(13.0, 180.0),
            "<latitude>" => self.degrees(38.0, 85.0),
            "<matching>" => MATCHING.to_owned(),
            "<shrinking>" => SHRINKING.to_owned(),
            "<appending>" => APPENDING.to_owned(),
            "<pattern>" => (0..self.random.usize(..6)).map(|_| self.one_of(PATTERN_PARTS, ' ')).collect(),
            "<nothing>" | "<%1>" => name.to_owned(),
            _ => {
                let choices =
                    self.choices.get(name).unwrap_or_else(|| panic!("no template file defines {name}"));
                let choice = *self.random.choice(choices).unwrap();
                self.draw(choice)
            }
        };
        [&word[..start], &drawn, &word[end + 1..]].concat()
    }

    /// One of a few texts, each larger than a collection of one value. They differ only at the end.
    fn long(&mut self) -> String {
        let length = self.random.choice([2500, 9000]).unwrap();
        format!("m1{}{}", "x".repeat(length), self.random.u8(..2))
    }

    /// Near a town, in its region, or anywhere.
    fn degrees(&mut self, town: f64, most: f64) -> String {
        let (middle, reach) = self.random.choice([(town, 0.05), (town, 3.0), (0.0, most)]).unwrap();
        (middle + reach * (2.0 * self.random.f64() - 1.0)).to_string()
    }

    fn number(&mut self) -> u32 {
        let end = if self.theme.is_large { self.random.choice([200, 3000]).unwrap() } else { 12 };
        self.random.u32(..end)
    }

    fn count(&mut self) -> i64 {
        let end = if self.theme.is_large { self.random.choice([4, 30, 300, 2000]).unwrap() } else { 7 };
        self.random.i64(0..end)
    }

    /// Two in a row share their millisecond.
    fn next_id(&mut self) -> String {
        self.ids += 1;
        format!("{}-{}", FIRST_MILLISECOND + self.ids / 2, self.ids % 2)
    }

    fn millisecond(&mut self) -> u64 {
        let (last, reach) = (self.ids / 2 + 1, self.random.choice([10, u64::MAX]).unwrap());
        FIRST_MILLISECOND + self.random.u64(last.saturating_sub(reach)..=last)
    }

    /// No two are alike, so GT and LT never depend on the moment.
    fn lifetime(&mut self) -> u64 {
        self.lifetimes += 1;
        (1 + self.lifetimes * 7919 % 100_003) * 10_000
    }

    fn one_of<'a>(&mut self, choices: &'a str, separator: char) -> &'a str {
        self.random.choice(Vec::from_iter(choices.split(separator))).unwrap()
    }
}
