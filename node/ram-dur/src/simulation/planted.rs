//! Faults that break RAM-DUR on purpose, to show that the checks can fail.

use std::sync::Arc;

use gmu_engine::Error;
use gmu_engine::dur::Delivery;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::{Question, Reply};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::network::call_in;
use crate::calls::{Call, Lead, News, Ruling};
use crate::core::RaftCall;
use crate::service::encode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Planted {
    /// The sequencer gets updates without the keys that they read.
    NoCertification,
    /// The leader's count is out of date.
    OldCount,
    /// A copy arrives without some of its entries.
    HoleInCopy,
    /// A vnode's deliveries lack their writes.
    EmptyDeliveries,
    /// A core says that its log is safe when it is not.
    SyncsDoNothing,
}

impl Planted {
    pub fn spoil_question(self, question: &mut Question) {
        let mut call = call_in(question);
        match (self, &mut call) {
            (Self::NoCertification, Call::Lead { request: Lead::Commit(update), .. }) => {
                Arc::make_mut(update).reads.clear();
            }
            (Self::HoleInCopy, Call::Raft(_, RaftCall::Piece { entries, .. })) => {
                entries.retain(|(key, _)| key[0] != gmu_storage::DATA || fastrand::bool());
            }
            _ => {}
        }
        question.call =
            ClusterVersion(question.wire_version).speak(|| postcard::to_stdvec(&call)).unwrap().into();
    }

    pub fn spoil_reply(self, call: &Call, reply: &mut Reply) {
        match (self, call) {
            (Self::OldCount, Call::Lead { request: Lead::Current, .. }) => {
                change(reply, |ruling| match ruling {
                    Ruling::Count(count) => Ruling::Count(count.saturating_sub(3)),
                    other => other,
                })
            }
            (Self::EmptyDeliveries, Call::Follow(_)) => change(reply, |news| match news {
                News::Deliveries(all) => {
                    let emptied = |it: &Arc<Delivery>| Arc::new(Delivery { writes: Vec::new(), ..**it });
                    News::Deliveries(all.iter().map(emptied).collect())
                }
                other => other,
            }),
            _ => {}
        }
    }
}

fn change<T: Serialize + DeserializeOwned>(reply: &mut Reply, spoil: impl FnOnce(T) -> T) {
    let version = ClusterVersion(reply.wire_version);
    let result: Result<T, Error> = version.speak(|| postcard::from_bytes(&reply.result)).unwrap();
    reply.result = encode(version, result.map(spoil));
}
