//! The answering end of calls between members.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::Error;
use gmu_engine::wire::{Direction, MAX_FRAME_BYTES, WIRE_VERSION};
use gmu_proto::peer::ram_dur_server::{RamDur, RamDurServer};
use gmu_proto::peer::{Question, Reply};
use serde::Serialize;
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::calls::{Call, Lead};
use super::{Member, Role, in_time};
use crate::peers;

const CALLS_PER_CONNECTION: u32 = 16_384;

pub async fn serve(listener: TcpListener, member: Arc<Member>) {
    let handle = member.handle.clone();
    let service = RamDurServer::new(Service(member)).max_decoding_message_size(MAX_FRAME_BYTES);
    peers::serve_routes(listener, Routes::new(service), CALLS_PER_CONNECTION, handle).await;
}

struct Service(Arc<Member>);

#[tonic::async_trait]
impl RamDur for Service {
    async fn ask(&self, request: Request<Question>) -> Result<Response<Reply>, Status> {
        let caller = request.extensions().get::<SocketAddr>().copied();
        let (Question { wire_version, cluster_id, call: bytes }, member) = (request.into_inner(), &*self.0);
        let is_foreign =
            cluster_id.zip(member.peers().cluster.get()).is_some_and(|(theirs, ours)| theirs != ours.0);
        if wire_version != WIRE_VERSION || is_foreign {
            return Err(Status::failed_precondition("this node is of another cluster or wire version"));
        }
        let mut call: Call = postcard::from_bytes(&bytes)
            .map_err(|error| Status::invalid_argument(format!("a call does not decode: {error}")))?;
        if let (Call::Lead { request: Lead::Attend { address, .. }, .. }, Some(caller)) = (&mut call, caller)
            && address.ip().is_unspecified()
        {
            address.set_ip(caller.ip().to_canonical());
        }
        let (traffic, metrics) = (call.traffic(), &member.handle.0.metrics);
        metrics.byte_counter(Direction::Received)(traffic, bytes.len());
        let result = answer(member, call).await;
        metrics.byte_counter(Direction::Sent)(traffic, result.len());
        Ok(Response::new(Reply { result }))
    }
}

async fn answer(member: &Member, call: Call) -> Bytes {
    match (call, &member.role) {
        (Call::Fetch { keys, at }, _) => encode(in_time(member.fetch(&keys, at)).await),
        (_, Role::Vnode(_)) => encode::<()>(Err(Error::NotServing)),
        (Call::Page { range, with_bytes, at }, _) => {
            encode(in_time(member.page(range, with_bytes, at)).await)
        }
        (Call::Follow(after), Role::Core(core)) => encode(core.news(member, after).await),
        (Call::Lead { request, may_pass_on: true }, Role::Core(core)) => {
            encode(core.lead(member, request).await)
        }
        (Call::Lead { request, .. }, Role::Core(core)) => encode(core.rule(member, request).await),
        (Call::Identify(summary), Role::Core(core)) => encode(Ok(core.identify(member, summary).await)),
        (Call::Raft(to, call), Role::Core(core)) => core.on_raft(to, call).await,
    }
}

pub fn encode<R: Serialize>(result: Result<R, Error>) -> Bytes {
    postcard::to_stdvec(&result).expect("an answer has no unsized part").into()
}
