//! This node's part in the traces of others: a span from each traced request to its answer.

use std::collections::BTreeMap;

use gmu_engine::limits::REQUEST_TIMEOUT;
use gmu_engine::message::{Message, Refusal};
use gmu_engine::node::{Input, Party, Time};
use gmu_traces::Span;

const MOST_OPEN: usize = 4096;

#[derive(Default)]
pub struct Spans(BTreeMap<(Party, &'static str, u64), (Span, Time)>);

impl Spans {
    pub fn on_input(&mut self, input: &Input, now: Time) {
        let (from, message) = match input {
            Input::Message(from, envelope) | Input::Answered(from, envelope, _) => (*from, &envelope.message),
            // Some are never answered, such as a prepare whose commit is aborted first.
            Input::Tick => return self.0.retain(|_, (_, began)| now - *began < REQUEST_TIMEOUT),
            _ => return,
        };
        let (name, number, trace) = match message {
            Message::Read { id, read } => ("read", *id, &read.trace),
            Message::Prepare(prepare) => ("prepare", prepare.sequence, &prepare.trace),
            Message::Forward { id, commit } => ("coordinate", *id, &commit.trace),
            _ => return,
        };
        if trace.is_some() && self.0.len() < MOST_OPEN {
            self.0
                .entry((from, name, number))
                .or_insert_with(|| (Span::serving(name, trace.as_deref()), now));
        }
    }

    pub fn on_sent(&mut self, to: Party, message: &Message) {
        let code = |refusal: &Refusal| match refusal {
            Refusal::Beaten(_) => "conflict",
            Refusal::Repeated => "repeated_id",
            Refusal::Failed(error) => error.code(),
        };
        let (name, number, failure) = match message {
            _ if self.0.is_empty() => return,
            Message::ReadReply(reply) => {
                ("read", reply.id, reply.answer.as_ref().err().map(|error| error.code()))
            }
            Message::Vote { sequence, vote } => ("prepare", *sequence, vote.as_ref().err().map(code)),
            Message::Outcome { id, outcome } => ("coordinate", *id, outcome.as_ref().err().map(code)),
            _ => return,
        };
        if let (Some((span, _)), Some(code)) = (self.0.remove(&(to, name, number)), failure) {
            span.fail(code);
        }
    }
}
