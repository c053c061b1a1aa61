//! A client that asks for the first transaction's outcome, knowing only its id.

use std::sync::Arc;

use cornus_commit::Decision;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Empty, LogOnce, Record, State, line_message};

use super::message::Writer;
use super::{Address, Body, Cast, Message};
use crate::inquiry::{Inquiry, Question};
use crate::wire;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Client {
    query: Query,
    cast: Arc<Cast>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Query {
    Unasked,
    Asking(Inquiry),
    /// `None` is "unknown".
    Told(Option<Decision>),
}

impl Client {
    pub(super) fn new(cast: &Arc<Cast>) -> Self {
        Self { query: Query::Unasked, cast: cast.clone() }
    }

    pub fn told(&self) -> Option<Option<Decision>> {
        if let Query::Told(told) = self.query { Some(told) } else { None }
    }

    pub(super) fn wants(&self, body: &Body) -> bool {
        match (&self.query, self.answer_in(body)) {
            (Query::Unasked, _) => *body == Body::Inquire,
            // A later round may close the same slot again.
            (Query::Asking(inquiry), Some((question, _))) => {
                inquiry.waits_for(question) || matches!(question, Question::Close(..))
            }
            (Query::Asking(_), None) | (Query::Told(_), _) => false,
        }
    }

    pub(super) fn hear(&mut self, body: &Body, sent: &mut Vec<Message>) {
        let (answer, mut asked) = (self.answer_in(body), Vec::new());
        if let (Query::Asking(inquiry), Some((question, record))) = (&mut self.query, answer) {
            if inquiry.waits_for(question)
                && let Some(finding) = inquiry.hear(question, Ok(record), &mut asked)
            {
                sent.extend(self.cast.sequels(0).filter(|_| finding == Ok(Decision::Commit)));
                self.query = Query::Told(finding.ok());
            }
        } else {
            let logs = [self.cast.plans[0].protocol.log()];
            self.query = Query::Asking(Inquiry::start(&logs, self.cast.partitions().end, true, &mut asked));
        }
        sent.extend(asked.into_iter().map(message_for));
    }

    fn answer_in(&self, body: &Body) -> Option<(Question, Record)> {
        match body {
            Body::Written(_, Some(record), Writer::Inquiry(question)) => Some((*question, record.clone())),
            Body::Told(_, partition, decision) => {
                let record = Record::bare(State::decided(*decision == Decision::Commit));
                Some((Question::Ask(self.cast.plans[0].protocol, *partition), record))
            }
            Body::HasRun(partition) => Some((Question::AwaitRun(*partition), Record::bare(State::Commit))),
            _ => None,
        }
    }
}

fn message_for(question: Question) -> Message {
    let id = Cast::id(0);
    let (body, to) = match question {
        Question::Read(_, slot) => (Body::Read(question), Address::Log(slot)),
        Question::Close(log, slot) => {
            (Body::LogOnce(log, LogOnce::abort(slot, id), Writer::Inquiry(question)), Address::Log(slot))
        }
        Question::Ask(protocol, partition) => {
            (Body::Step(wire::message(id, partition, Kind::Ask(protocol.code()))), Address::Node(partition))
        }
        Question::AwaitRun(partition) => {
            (Body::Step(wire::line(id, partition, line_message::Kind::AwaitRun(Empty {}))), Address::Node(partition))
        }
    };
    body.between(Address::Client, to)
}
