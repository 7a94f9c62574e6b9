//! The answering end of calls between members.

use std::net::SocketAddr;

use bytes::Bytes;
use gmu_engine::Error;
use gmu_engine::message::Direction;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::{Question, Reply};
use serde::Serialize;
use tonic::Status;

use crate::calls::{Call, Lead};
use crate::first_release;
use crate::member::{RamDurMember, Role, in_time};

pub async fn respond(
    member: &RamDurMember,
    question: Question,
    caller: Option<SocketAddr>,
) -> Result<Reply, Status> {
    let mut call = admit(member, &question).await?;
    caller.inspect(|caller| member.peers().channels.note_caller(&question.listed_address, caller.ip()));
    if let (Call::Lead { request: Lead::Attend { address, .. }, .. }, Some(caller)) = (&mut call, caller)
        && address.ip().is_unspecified()
    {
        address.set_ip(caller.ip().to_canonical());
    }
    let (traffic, metrics) = (call.traffic(), &member.handle.services().metrics);
    metrics.byte_counter(Direction::Received)(traffic, question.call.len());
    // A vnode of an earlier release goes on being served in its own version.
    let version = member.peers().version.get().min(ClusterVersion::announced(question.newest_version));
    let result = answer(member, call, version, ClusterVersion::announced(question.newest_version)).await;
    metrics.byte_counter(Direction::Sent)(traffic, result.len());
    Ok(Reply { result, wire_version: version.0, newest_version: ClusterVersion::NEWEST.0 })
}

/// Decodes a call, unless its cluster or its version rules it out, and learns of a rise from it.
async fn admit(member: &RamDurMember, question: &Question) -> Result<Call, Status> {
    let (peers, version) = (member.peers(), ClusterVersion(question.wire_version));
    let is_ours = question.cluster_id.zip(peers.cluster.get()).map(|(theirs, ours)| theirs == ours.0);
    if !version.is_supported() || is_ours == Some(false) {
        return Err(Status::failed_precondition("this node is of another cluster or wire version"));
    }
    let call: Call = version
        .speak(|| postcard::from_bytes(&question.call))
        .map_err(|error| Status::invalid_argument(format!("a call does not decode: {error}")))?;
    if call.is_from_core() && ClusterVersion::announced(question.newest_version) < peers.version.get() {
        return Err(Status::failed_precondition("the cluster's version has risen; run a newer gmu"));
    }
    // A blank core does not know its cluster yet, but only that cluster's leader knows the core's id.
    let names_this_core =
        matches!((&call, &member.role), (Call::Raft(to, _), Role::Core(core)) if *to == core.id);
    if is_ours == Some(true) || names_this_core {
        let raised = peers.version.raise(version).await;
        raised.map_err(|error| Status::unavailable(format!("cannot label the data folder: {error}")))?;
    }
    Ok(call)
}

/// `newest` is the highest version that the caller supports.
async fn answer(member: &RamDurMember, call: Call, version: ClusterVersion, newest: ClusterVersion) -> Bytes {
    let is_old = newest == ClusterVersion::FIRST;
    match (call, &member.role) {
        (Call::Fetch { keys, at }, _) if is_old => {
            encode(version, in_time(first_release::fetch(member, &keys, at)).await)
        }
        (Call::Page { range, with_bytes, at }, Role::Core(_)) if is_old => {
            encode(version, in_time(first_release::page(member, range, with_bytes, at)).await)
        }
        (Call::Follow(after), Role::Core(core)) if is_old => {
            encode(version, core.news(member, after).await.map(first_release::news))
        }
        (Call::Fetch { keys, at }, _) => encode(version, in_time(member.fetch(&keys, at)).await),
        (_, Role::Vnode(_)) => encode::<()>(version, Err(Error::NotServing)),
        (Call::Page { range, with_bytes, at }, _) => {
            encode(version, in_time(member.page(range, with_bytes, at)).await)
        }
        (Call::Follow(after), Role::Core(core)) => encode(version, core.news(member, after).await),
        (Call::Lead { request, may_pass_on: true }, Role::Core(core)) => {
            encode(version, core.lead(member, request).await)
        }
        (Call::Lead { request, .. }, Role::Core(core)) => encode(version, core.rule(member, request).await),
        (Call::Identify(summary), Role::Core(core)) => {
            encode(version, Ok(core.identify(member, summary).await))
        }
        (Call::Changes { inquiry, current }, Role::Core(core)) => {
            encode(version, in_time(core.excerpt(member, &inquiry, current)).await)
        }
        (Call::Raft(to, call), Role::Core(core)) => core.on_raft(to, call, version).await,
    }
}

pub fn encode<R: Serialize>(version: ClusterVersion, result: Result<R, Error>) -> Bytes {
    version.speak(|| postcard::to_stdvec(&result)).expect("an answer has no unsized part").into()
}
