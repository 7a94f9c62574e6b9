//! One connection to a node of gmu, and its twin to Redis.

use crate::agreement::{agree, describe};
use crate::request::{Request, Way};
use crate::resp::{Frame, Resp};
use crate::setting;

/// The error describes a difference between the servers.
pub type Verdict<T = ()> = Result<T, String>;

pub struct Twins {
    pub gmu: Resp,
    pub redis: Resp,
    /// The commands since MULTI.
    queued: Vec<Request>,
}

impl Twins {
    pub fn connect(node: &str, resp_version: u8) -> Self {
        let [gmu, redis] = [node, &setting("REDIS_ADDRESS")].map(|address| {
            let mut side = Resp::connect(address);
            side.ask(&format!("HELLO {resp_version}"));
            side
        });
        Self { gmu, redis, queued: Vec::new() }
    }

    /// Sends the requests as one pipeline, and gives Redis's replies.
    pub fn compare(&mut self, pipeline: &[Request]) -> Verdict<Vec<Frame>> {
        let bytes = Vec::from_iter(pipeline.iter().flat_map(Request::encode));
        self.gmu.send(&bytes).and_then(|()| self.redis.send(&bytes)).unwrap();
        pipeline.iter().map(|request| self.compare_replies(request)).collect()
    }

    pub fn compare_one(&mut self, request: Request) -> Verdict<Frame> {
        self.compare(&[request]).map(|mut replies| replies.remove(0))
    }

    fn compare_replies(&mut self, request: &Request) -> Verdict<Frame> {
        let [ours, theirs] = [&mut self.gmu, &mut self.redis].map(|side| receive(side, request));
        let check = |request, ours, theirs| match agree(request, ours, theirs) {
            true => Ok(()),
            false => Err(describe(request, ours, theirs)),
        };
        match (&*request.name(), &ours, &theirs) {
            ("EXEC", Frame::List(_, ours), Frame::List(_, theirs)) if ours.len() == theirs.len() => {
                for ((queued, ours), theirs) in self.queued.iter().zip(ours).zip(theirs) {
                    check(queued, ours, theirs).map_err(|difference| format!("in MULTI: {difference}"))?;
                }
            }
            _ => check(request, &ours, &theirs)?,
        }
        match &theirs {
            Frame::Line('+', status) if status == "QUEUED" => self.queued.push(request.clone()),
            Frame::Line('+', _) if request.name() == "MULTI" => self.queued.clear(),
            _ => {}
        }
        Ok(theirs)
    }
}

/// Runs a request on one server.
pub fn run(side: &mut Resp, request: &Request) -> Frame {
    side.send(&request.encode()).unwrap();
    receive(side, request)
}

fn receive(side: &mut Resp, request: &Request) -> Frame {
    let mut read = || side.read().unwrap_or_else(|error| panic!("{request:?} got no reply: {error}"));
    let Way::InMulti = request.way else { return read() };
    match [read(), read(), read()] {
        [_, _, Frame::List(_, mut replies)] => replies.remove(0),
        [_, refusal, _] => refusal,
    }
}
