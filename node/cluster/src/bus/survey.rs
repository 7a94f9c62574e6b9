//! Asks the other storage nodes how busy they are, and which keys their clients use most.

use std::time::Duration;

use futures::future::join_all;
use gmu_host::{Handle, hottest};
use gmu_intent::{HotKey, IntentMember, Top};
use gmu_proto::peer::bus_client::BusClient;
use gmu_proto::peer::{Greeting, Hubs, SurveyRequest, SurveyResponse};
use tokio::time::timeout;

use super::cluster_id;
use crate::connections::connect;

const ANSWER_WITHIN: Duration = Duration::from_secs(2);

/// The hottest keys of this node's clients and of every storage node's.
pub async fn top(handle: &Handle) -> Top {
    let (mut parts, mut silent_nodes) = (vec![own_top(handle)], Vec::new());
    for (member, answer) in survey(handle, true).await {
        match answer.and_then(|answer| serde_json::from_str(&answer.top).ok()) {
            Some(part) => parts.push(part),
            None => silent_nodes.push(member.name),
        }
    }
    let merged = |list: fn(&Top) -> &Vec<HotKey>| hottest(parts.iter().flat_map(list).cloned());
    let mut nodes = Vec::from_iter(parts.iter().flat_map(|part| part.nodes.clone()));
    nodes.sort();
    Top {
        nodes,
        silent_nodes,
        read: merged(|top| &top.read),
        written: merged(|top| &top.written),
        contended: merged(|top| &top.contended),
    }
}

/// The requests a second of each other node that should get clients.
pub async fn rates_of_others(handle: &Handle) -> Vec<u64> {
    let staying = survey(handle, false).await.into_iter().filter(|(member, _)| !member.draining);
    staying.filter_map(|(_, answer)| answer?.requests_per_second).collect()
}

pub(super) fn answer(handle: &Handle, with_keys: bool) -> SurveyResponse {
    let top =
        with_keys.then(|| serde_json::to_string(&own_top(handle)).expect("it has only text and numbers"));
    let requests_per_second = handle.is_ready().then(|| handle.services().flows.requests_per_second());
    SurveyResponse { requests_per_second, top: top.unwrap_or_default() }
}

fn own_top(handle: &Handle) -> Top {
    handle.services().hot_keys.top(&handle.services().name)
}

async fn survey(handle: &Handle, with_keys: bool) -> Vec<(IntentMember, Option<SurveyResponse>)> {
    let (name, dialer) = (&handle.services().name, &handle.services().security.member_dialer());
    let ask = |member: IntentMember| async move {
        let call = async {
            let hubs = Some(Hubs { caller: name.clone(), callee: member.name.clone() });
            let greeting = Some(Greeting { cluster_id: cluster_id(handle)?, hubs });
            let mut client = BusClient::new(connect(dialer, member.address.clone()).await.ok()?);
            Some(client.survey(SurveyRequest { greeting, with_keys }).await.ok()?.into_inner())
        };
        let answer = timeout(ANSWER_WITHIN, call).await.ok().flatten();
        (member, answer)
    };
    let members = handle.with_intent(|intent| intent.members.clone());
    join_all(members.into_iter().filter(|member| member.name != *name).map(ask)).await
}
