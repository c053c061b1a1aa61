//! What the latest atomic writes were answered, so that a copy of one gets the same answer and writes nothing.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use cornus_consensus::disk::check_version;
use cornus_proto::{AnswerBlock, PastAnswer};
use imbl::Vector;
use prost::Message;

const VERSION: u32 = 1;
const BLOCK_ANSWERS: usize = 1024;
/// In a snapshot, about.
const ANSWER_BYTES: u64 = 16;

#[derive(Default)]
pub(super) struct Answers {
    in_order: Vector<PastAnswer>,
    by_call: BTreeMap<u64, PastAnswer>,
}

impl Answers {
    pub(super) fn to(&self, call: u64) -> Option<PastAnswer> {
        self.by_call.get(&call).copied()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.in_order.len() as u64 * ANSWER_BYTES
    }

    pub(super) fn push(&mut self, answer: PastAnswer, most: usize) {
        self.by_call.insert(answer.call, answer);
        self.in_order.push_back(answer);
        while self.in_order.len() > most
            && let Some(oldest) = self.in_order.pop_front()
        {
            self.by_call.remove(&oldest.call);
        }
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = Bytes> + Send + use<> {
        let mut answers = self.in_order.clone().into_iter();
        std::iter::from_fn(move || {
            let block = AnswerBlock { version: VERSION, answers: answers.by_ref().take(BLOCK_ANSWERS).collect() };
            (!block.answers.is_empty()).then(|| block.encode_to_vec().into())
        })
    }

    pub(super) fn load(&mut self, block: Bytes) -> io::Result<()> {
        let block = AnswerBlock::decode(block)?;
        check_version("the answers to writes of named keys", block.version, VERSION)?;
        block.answers.into_iter().for_each(|answer| self.push(answer, usize::MAX));
        Ok(())
    }
}
