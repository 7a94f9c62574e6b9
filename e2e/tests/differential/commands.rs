//! Random commands, mostly right, on a few keys.
//!
//! In a template, `a|b` is a choice, `+` joins words, a last `?` makes it optional, and `<name>` is drawn.

use fastrand::Rng;

use crate::scripts::SCRIPTS;

const TEMPLATES: &[&str] = &[
    "GET|GETDEL|STRLEN|INCR|DECR|TYPE|PERSIST <key>",
    "TTL|PTTL|EXPIRETIME|PEXPIRETIME <key>",
    "SET <key> <value>",
    "SET <key> <value> NX|XX|GET? EX+<seconds>|PX+<millis>|EXAT+<date>|PXAT+<date>000|KEEPTTL|EX+<no-time>? nx|get|KEEPTTL?",
    "SETNX|GETSET|APPEND <key> <value>",
    "SETEX <key> <seconds>|<no-time> <value>",
    "PSETEX <key> <millis>|0 <value>",
    "GETEX <key> EX+<seconds>|PX+<millis>|EXAT+<date>|EXAT+1|PERSIST|EX+<no-time>? PERSIST|NX?",
    "MGET|DEL|UNLINK|EXISTS|TOUCH <key> <key>? <key>?",
    "MSET|MSETNX <key> <value> <key>+<value>? <key>+<value>?",
    "GETRANGE|SUBSTR <key> <index> <index>",
    "SETRANGE <key> <index> <value>",
    "INCRBY|DECRBY <key> <integer>",
    "INCRBYFLOAT <key> <float>",
    "LCS <key> <key> LEN|IDX? IDX? MINMATCHLEN+<index>? WITHMATCHLEN?",
    "HSET|HMSET <hash> <field> <value> <field>+<value>?",
    "HSET <hash> <field> <value> <field>+<value>?",
    "HSETNX <hash> <field> <value>",
    "HGET|HEXISTS|HSTRLEN <hash> <field>",
    "HMGET|HDEL <hash> <field> <field>?",
    "HGETALL|HKEYS|HVALS|HLEN <hash>",
    "HINCRBY <hash> <field> <integer>",
    "HINCRBYFLOAT <hash> <field> <float>",
    "HSCAN <hash> 0|0|x MATCH+<glob>? COUNT+<index>?",
    "HRANDFIELD absent|h0 0|x WITHVALUES?",
    "EXPIRE <key> <seconds>|<seconds>|<no-time> NX|XX|GT|LT? XX|GT|lt?",
    "PEXPIRE <key> <millis>|-1 NX|XX|GT|LT?",
    "EXPIREAT <key> <date>|<date>|1 NX|XX|GT|LT?",
    "PEXPIREAT <key> <date>000 NX|XX|GT|LT?",
    "RENAME|RENAMENX <key> <key>",
    "COPY <key> <key> REPLACE? DB+0|DB+99?",
    "KEYS <glob>",
    "SCAN 0 COUNT 1000 MATCH+<glob>? TYPE+hash|TYPE+STRING|TYPE+list?",
    "DBSIZE|DBSIZE|DBSIZE|PING|PING+<value>|ECHO+<value>|SELECT+0|SELECT+99|NOSUCH+<value>|FLUSHDB",
    "MULTI",
    "EXEC",
    "EXEC|EXEC|DISCARD|UNWATCH",
    "WATCH <key> <key>?",
    "EVAL|EVAL|EVAL_RO <script> 2 <key> <key> <value> <integer>",
    "EVAL <script> 2|2|2|2|9|-1 <key> <hash> <value> <integer>",
    "EVAL <matching> 0 <text> <pattern> <replacement> <index>",
    "EVAL <matching> 0 <text> <pattern> <replacement> <index>",
    "SCRIPT LOAD+return(7)|LOAD+return(|EXISTS+<digest>+x|FLUSH",
    "EVALSHA|EVALSHA_RO <digest>|x 0",
];

const CHOICES: &[(&str, &str)] = &[
    ("<key>", "a b c d {t}e {t}f h0 h1 k\u{e9}y*"),
    ("<hash>", "h0 h1 h0 h1 h2 a"),
    ("<field>", "f g n  \r\n 1:x,"),
    ("<value>", " 0 1 -7 007 12 3.5 1e2 9223372036854775807 text mytext ohmytext \r\n\u{0} {\"a\":[1,null]}"),
    ("<index>", "0 1 2 3 7 -1 -2 -5 -100 x"),
    ("<integer>", "1 2 -3 10 100 9223372036854775807 -9223372036854775808 +1 1.0"),
    ("<float>", "0.1 0.2 -1.5 3 5.0e3 1e-7 .5 1e18 -0 inf nan x"),
    ("<no-time>", "0 -1 x 9223372036854775807"),
    ("<date>", "9000000000 9000001000 9000002000"),
    ("<glob>", "* ? h* *e* [a-c] [^a]* {t}* k*\\* ?[0-1] a [ \\"),
    ("<digest>", "bc70ae583496ef68242126e5f723b4224435af02"),
    ("<text>", "abc aab-12(x(y))z A_b.c%d  ]a^$"),
    ("<replacement>", "x %0 <%1> %2 %% "),
];
const PATTERN_PARTS: &str =
    "a a b . %a %d %W %s [a-c] [^a] []] [%d%-] * + - ? (a(b?)) () (.) (%a+) ^ $ %1 %b() %f[%w] %. % [";
const MATCHING: &str = "
    local text, pattern, results = ARGV[1], ARGV[2], {}
    local function each() local all = {} for a, b in text:gmatch(pattern) do all[#all + 1] = {a, b} end return all end
    local function show(ok, ...) results[#results + 1] = ok and {...} or 'refused' end
    show(pcall(string.find, text, pattern, tonumber(ARGV[4])))
    show(pcall(string.find, text, pattern, 1, true))
    show(pcall(string.match, text, pattern, tonumber(ARGV[4])))
    show(pcall(string.gsub, text, pattern, ARGV[3], tonumber(ARGV[4])))
    show(pcall(string.gsub, text, pattern, function(a, b) return b end))
    show(pcall(string.gsub, text, pattern, {a = 'A', b = false}))
    show(pcall(each))
    return results";

pub struct Generator {
    pub random: Rng,
    lifetimes: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), lifetimes: 0 }
    }

    pub fn pipeline(&mut self) -> Vec<Vec<Vec<u8>>> {
        let mut commands = Vec::new();
        for _ in 0..self.random.usize(1..=5) {
            let command = self.command();
            // Inside MULTI gmu refuses it, as docs/reference/redis.md says.
            if command == [&b"SCRIPT"[..], b"FLUSH"] {
                commands.push(vec![b"DISCARD".to_vec()]);
            }
            commands.push(command);
        }
        commands
    }

    fn command(&mut self) -> Vec<Vec<u8>> {
        let mut words = Vec::new();
        for slot in self.random.choice(TEMPLATES).unwrap().split_whitespace() {
            if !slot.ends_with('?') || self.random.u8(..3) == 0 {
                let choice = self.one_of(slot.trim_end_matches('?'), '|');
                words.extend(choice.split('+').map(|word| self.draw(word).into_bytes()));
            }
        }
        // Redis refuses a wrong subcommand when it is queued and gmu when it runs, and a random field cannot match.
        match self.random.u8(..60) {
            _ if words[0] == b"SCRIPT" || words[0] == b"HRANDFIELD" => {}
            0 if words.len() > 1 => drop(words.pop()),
            1 => words.push(b"junk".to_vec()),
            2 => words[0].make_ascii_lowercase(),
            _ => {}
        }
        words
    }

    fn draw(&mut self, word: &str) -> String {
        match word {
            "<seconds>" => self.lifetime().to_string(),
            "<millis>" => (self.lifetime() * 1000).to_string(),
            "<script>" => self.random.choice(SCRIPTS).unwrap().to_string(),
            "<matching>" => MATCHING.to_owned(),
            "<pattern>" => (0..self.random.usize(..6)).map(|_| self.one_of(PATTERN_PARTS, ' ')).collect(),
            _ => match CHOICES.iter().find(|(name, _)| word.starts_with(name)) {
                Some((name, choices)) => word.replace(name, self.one_of(choices, ' ')),
                None => word.to_owned(),
            },
        }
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
