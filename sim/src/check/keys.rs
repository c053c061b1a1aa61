//! Named keys are linearizable under compare-and-swap, and a version names one value.

use std::collections::BTreeMap;

use cornus_proto::Entry;
use porcupine_rs::Model;

use super::Calls;

/// Every swap writes a value of its own, and 0 stands for "absent".
pub(crate) type Value = u64;

#[derive(Debug, Clone)]
pub(crate) enum KeyCall {
    Get(Option<Value>),
    /// The answer is whether it swapped, and what the key then held.
    Swap {
        expected: Value,
        new: Value,
        answer: Option<(bool, Value)>,
    },
}

#[derive(Clone)]
pub(crate) struct NamedKey;

impl Model for NamedKey {
    type State = Value;
    type Op = KeyCall;
    type Metadata = ();

    fn init() -> Value {
        0
    }

    fn step(&held: &Value, call: &KeyCall) -> (bool, Value) {
        match *call {
            KeyCall::Get(answer) => (answer.is_none_or(|seen| seen == held), held),
            KeyCall::Swap { expected, new, answer } => {
                let after = if held == expected { new } else { held };
                (answer.is_none_or(|answer| answer == (held == expected, after)), after)
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct KeyHistory {
    pub(crate) calls: Calls<NamedKey>,
    /// By key and version.
    values: BTreeMap<(usize, u64), Value>,
    last_value: Value,
}

impl KeyHistory {
    pub(crate) fn fresh_value(&mut self) -> Value {
        self.last_value += 1;
        self.last_value
    }

    pub(crate) fn value_in(&mut self, key: usize, entry: &Entry) -> Value {
        let value = entry.value[..].try_into().map_or(0, Value::from_le_bytes);
        assert_eq!(value == 0, entry.version == 0, "only an absent key has version 0: {entry:?}");
        let first = *self.values.entry((key, entry.version)).or_insert(value);
        assert_eq!(value, first, "version {} of key {key} has had two values", entry.version);
        value
    }

    pub(crate) fn check(&self) {
        self.calls.check_linearizable("named key", |call| matches!(call, KeyCall::Swap { .. }));
    }
}
