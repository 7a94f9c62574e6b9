//! A queue on a list and one on a stream, which follow the manual's rules for doing each job exactly once.
//!
//! A job's effect is to count itself in the hash `QUEUE done`. The producer strikes finished jobs off its own record
//! and out of that hash, so the data stays bounded. A job that is done twice has a count of 2, or is not on record.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::roaming::{Roaming, number};
use super::workers::{LOST_AFTER, Run, Workers};
use crate::links::Addresses;
use crate::resp::{Frame, Resp};

const CONSUMERS: [&str; 3] = ["first", "second", "third"];
const PACE: Duration = Duration::from_millis(125);
/// Consumers are blocked most of the time. But now and then a burst makes the queue grow to several pages.
const TICKS_PER_BURST: usize = 160;
const BURST: u64 = 50;
const JOB_BYTES: usize = 500;

/// The arguments are the queue, the number of its last job and the new jobs. That number makes it safe to repeat.
const SEND: &str = "
    local queue, last = ARGV[1], ARGV[2]
    if tonumber(redis.call('GET', queue .. ' sent') or 0) >= tonumber(last) then return false end
    for place = 3, #ARGV do
        if queue == 'list' then redis.call('RPUSH', queue, ARGV[place])
        else redis.call('XADD', queue, '*', 'job', ARGV[place]) end
    end
    return redis.call('SET', queue .. ' sent', last)";

/// The arguments are the queue, the consumer, what names the job in the queue, and the job's number.
const FINISH: &str = "
    local queue, consumer, receipt, job = unpack(ARGV)
    if queue == 'list' then
        if redis.call('LREM', 'list held by ' .. consumer, 1, receipt) == 0 then return false end
    else
        if redis.call('XACK', queue, 'all', receipt) == 0 then return false end
        redis.call('XDEL', queue, receipt)
    end
    redis.call('HINCRBY', queue .. ' done', job, 1)
    return redis.call('INCR', queue .. ' finished')";

#[derive(Clone, Copy)]
pub enum Queue {
    List,
    Stream,
}

/// The jobs that are not done yet. The oldest has the time since when no other has been ahead of it.
type Unfinished = BTreeMap<u64, Option<Instant>>;

#[derive(Debug, PartialEq)]
struct Delivery {
    receipt: String,
    job: u64,
}

pub fn start(addresses: Addresses, workers: &mut Workers) -> [Queue; 2] {
    assert_eq!(Resp::connect(addresses.resp(0)).ask("XGROUP CREATE stream all 0 MKSTREAM"), "OK");
    let queues = [Queue::List, Queue::Stream];
    for queue in queues {
        let is_drained = Arc::new(AtomicBool::new(false));
        for consumer in CONSUMERS {
            let is_drained = is_drained.clone();
            workers.spawn(&[], move |_| queue.consume(Roaming::new(addresses), consumer, &is_drained));
        }
        workers.spawn(&[queue.count_name()], move |run| {
            queue.produce(Roaming::new(addresses), run);
            is_drained.store(true, SeqCst);
        });
    }
    queues
}

impl Queue {
    fn name(self) -> &'static str {
        match self {
            Self::List => "list",
            Self::Stream => "stream",
        }
    }

    fn count_name(self) -> &'static str {
        match self {
            Self::List => "jobs done from the list",
            Self::Stream => "jobs done from the stream",
        }
    }

    /// It sends nothing while the consumers are a whole burst behind. Returns when the run is over and every job is done.
    fn produce(self, mut client: Roaming, run: &Run) {
        let (mut last, mut unfinished) = (0, Unfinished::new());
        while let Some(tick) = run.next_tick(PACE) {
            self.strike_off(&mut client, &mut unfinished, run);
            if unfinished.len() as u64 >= BURST {
                continue;
            }
            let jobs = last + 1..=last + if tick % TICKS_PER_BURST == 0 { BURST } else { 1 };
            last = *jobs.end();
            let mut arguments = vec![self.name().to_owned(), last.to_string()];
            arguments.extend(jobs.clone().map(|job| format!("{job:0JOB_BYTES$}")));
            client.apply(SEND, &arguments);
            unfinished.extend(jobs.map(|job| (job, None)));
        }
        while !unfinished.is_empty() {
            sleep(PACE);
            self.strike_off(&mut client, &mut unfinished, run);
        }
    }

    fn strike_off(self, client: &mut Roaming, unfinished: &mut Unfinished, run: &Run) {
        let (name, key) = (self.name(), format!("{} done", self.name()));
        let done = client.until_answered(&["HGETALL", &key]).items();
        let mut delete = vec!["HDEL".to_owned(), key];
        for [job, times] in done.as_chunks().0.iter().map(|pair| pair.each_ref().map(number)) {
            assert!(
                times == 1 && unfinished.remove(&job).is_some(),
                "job {job} of the {name} was done twice"
            );
            delete.push(job.to_string());
            run.count(self.count_name(), 1);
        }
        if !done.is_empty() {
            client.until_answered(&delete);
        }
        if let Some((job, oldest_since)) = unfinished.iter_mut().next() {
            let waited = oldest_since.get_or_insert_with(Instant::now).elapsed();
            assert!(waited < LOST_AFTER, "job {job} of the {name} is lost");
        }
    }

    fn consume(self, mut client: Roaming, consumer: &str, is_drained: &AtomicBool) {
        while !is_drained.load(SeqCst) {
            let taken = self.take(&mut client, consumer);
            // It may hold more, from requests that went unanswered.
            let held = self.held(&mut client, consumer);
            assert!(
                taken.iter().all(|it| held.contains(it)),
                "{consumer} took {taken:?}, but holds {held:?}"
            );
            for Delivery { receipt, job } in held {
                client.apply(FINISH, &[self.name(), consumer, &receipt, &job.to_string()]);
            }
        }
    }

    /// Blocks for up to a second.
    fn take(self, client: &mut Roaming, consumer: &str) -> Vec<Delivery> {
        let reply = match self {
            Self::List => client.once(&["BLMOVE", "list", &held_by(consumer), "LEFT", "RIGHT", "1"]),
            Self::Stream => client.once(&read_group(consumer, "COUNT 3 BLOCK 1000 STREAMS stream >")),
        };
        reply.map_or(Vec::new(), |reply| self.deliveries(reply))
    }

    fn held(self, client: &mut Roaming, consumer: &str) -> Vec<Delivery> {
        self.deliveries(match self {
            Self::List => client.until_answered(&["LRANGE", &held_by(consumer), "0", "-1"]),
            Self::Stream => client.until_answered(&read_group(consumer, "STREAMS stream 0")),
        })
    }

    fn deliveries(self, reply: Frame) -> Vec<Delivery> {
        let element = |job: Frame| Delivery { receipt: job.to_string(), job: number(&job) };
        let entry = |entry: Frame| {
            let [id, fields] = entry.items().try_into().unwrap();
            Delivery { receipt: id.to_string(), job: number(&fields.items()[1]) }
        };
        match (self, reply) {
            (_, Frame::Line('$' | '*', _)) => Vec::new(),
            (Self::List, Frame::List(_, jobs)) => jobs.into_iter().map(element).collect(),
            (Self::List, job) => vec![element(job)],
            (Self::Stream, streams) => {
                let [_, entries] = streams.items().remove(0).items().try_into().unwrap();
                entries.items().into_iter().map(entry).collect()
            }
        }
    }

    /// The producer has seen each job done. This finds any that was done again after that, or still waits to be.
    pub fn check(self, addresses: Addresses) -> String {
        let (name, mut client) = (self.name(), Roaming::new(addresses));
        for consumer in CONSUMERS {
            assert_eq!(self.held(&mut client, consumer), [], "{consumer} still holds jobs of the {name}");
        }
        let mut ask =
            |command: &str, suffix| number(&client.until_answered(&[command, &format!("{name}{suffix}")]));
        let length = match self {
            Self::List => ask("LLEN", ""),
            Self::Stream => ask("XLEN", ""),
        };
        let sent = ask("GET", " sent");
        assert_eq!((length, ask("HLEN", " done"), ask("GET", " finished")), (0, 0, sent), "in the {name}");
        format!("{name}: {sent} jobs were done once each")
    }
}

fn held_by(consumer: &str) -> String {
    format!("list held by {consumer}")
}

fn read_group<'a>(consumer: &'a str, rest: &'a str) -> Vec<&'a str> {
    ["XREADGROUP", "GROUP", "all", consumer].into_iter().chain(rest.split(' ')).collect()
}
