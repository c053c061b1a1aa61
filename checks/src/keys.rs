//! Named keys are linearizable, and a version names one value.

use std::collections::BTreeMap;
use std::time::Duration;

use cornus_proto::Entry;
use porcupine_rs::Model;

use crate::linearizable::Calls;

/// Every swap writes a value of its own, and 0 stands for "absent".
pub type Value = u64;

#[derive(Debug, Clone)]
pub enum KeyCall {
    Get(Option<Value>),
    /// The answer is whether it swapped, and what the key then held.
    Swap {
        expected: Value,
        new: Value,
        answer: Option<(bool, Value)>,
    },
    /// The answer is whether it was made. One that expects nothing always is.
    Write {
        expected: Option<Value>,
        new: Value,
        answer: Option<bool>,
    },
}

#[derive(Clone)]
pub struct NamedKey;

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
            KeyCall::Write { expected, new, answer } => {
                let is_made = expected.is_none_or(|expected| expected == held);
                (answer.is_none_or(|answer| answer == is_made), if is_made { new } else { held })
            }
        }
    }
}

#[derive(Default)]
pub struct KeyHistory {
    pub calls: Calls<NamedKey>,
    /// By key and version.
    values: BTreeMap<(usize, u64), Value>,
    last_value: Value,
    /// The first entry whose version cannot be right.
    wrong_version: Option<String>,
}

impl KeyHistory {
    pub fn fresh_value(&mut self) -> Value {
        self.last_value += 1;
        self.last_value
    }

    pub fn value_in(&mut self, key: usize, entry: &Entry) -> Value {
        let value = entry.value[..].try_into().map_or(0, Value::from_le_bytes);
        let first = *self.values.entry((key, entry.version)).or_insert(value);
        if (value == 0) != (entry.version == 0) {
            self.wrong_version.get_or_insert_with(|| format!("only an absent key has version 0: {entry:?}"));
        } else if value != first {
            self.wrong_version
                .get_or_insert_with(|| format!("version {} of named key {key} has had two values", entry.version));
        }
        value
    }

    /// `limit` is for each key.
    pub fn check_within(&self, limit: Option<Duration>) -> Result<(), String> {
        self.wrong_version.clone().map_or(Ok(()), Err)?;
        self.calls.check("named key", |call| !matches!(call, KeyCall::Get(_)), limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of calls that follow one another. One with no answer never ends.
    fn verdict(calls: &[KeyCall]) -> Result<(), String> {
        let mut history = KeyHistory::default();
        for call in calls {
            let begun = history.calls.begin(0, call.clone());
            if !matches!(call, KeyCall::Swap { answer: None, .. }) {
                history.calls.end(begun, call.clone());
            }
        }
        history.check_within(Some(Duration::from_secs(60)))
    }

    #[test]
    fn a_stale_read_and_a_second_winner_fail() {
        let (won, get) =
            (|new| KeyCall::Swap { expected: 0, new, answer: Some((true, new)) }, |value| KeyCall::Get(Some(value)));
        let unanswered = KeyCall::Swap { expected: 0, new: 1, answer: None };
        assert_eq!(verdict(&[won(1), get(1)]), Ok(()));
        assert_eq!(verdict(&[unanswered.clone(), get(0), get(1)]), Ok(()));
        let put = |expected, answer| KeyCall::Write { expected, new: 2, answer: Some(answer) };
        assert_eq!(verdict(&[won(1), put(Some(3), false), put(None, true), get(2)]), Ok(()));
        for calls in [
            &[won(1), get(0)][..],
            &[won(1), put(Some(3), true)],
            &[put(None, false)],
            &[won(1), won(2)],
            &[unanswered, get(1), get(0)],
        ] {
            assert!(verdict(calls).unwrap_err().contains("is not linearizable"));
        }
    }

    #[test]
    fn a_version_names_one_value() {
        for (second, problem) in [(1, "two values"), (0, "only an absent key")] {
            let mut history = KeyHistory::default();
            for (version, value) in [(1, 1u64), (second, 2)] {
                history.value_in(0, &Entry { version, value: value.to_le_bytes().to_vec().into(), ..Entry::default() });
            }
            assert!(history.check_within(None).unwrap_err().contains(problem));
        }
    }
}
