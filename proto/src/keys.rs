//! Making and checking calls on named keys.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use prost::{DecodeError, Message};

use crate::comparison::Expected;
use crate::keys_call::Call;
use crate::{
    Comparison, Cursor, EncodedCommands, Failure, KeyWrite, KeysCall, KeysCommand, LogCall, WriteKeys, check_partition,
    limits, log_call, partition_of,
};

impl WriteKeys {
    /// Only if the key is at this version, where 0 is "absent".
    pub fn if_version(mut self, key: impl Into<Bytes>, version: u64) -> Self {
        self.comparisons.push(Comparison { key: key.into(), expected: Some(Expected::Version(version)) });
        self
    }

    /// Only if the key holds this value.
    pub fn if_value(mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        self.comparisons.push(Comparison { key: key.into(), expected: Some(Expected::Value(value.into())) });
        self
    }

    pub fn put(mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        self.writes.push(KeyWrite { key: key.into(), value: Some(value.into()) });
        self
    }

    pub fn delete(mut self, key: impl Into<Bytes>) -> Self {
        self.writes.push(KeyWrite { key: key.into(), value: None });
        self
    }

    /// Those that it compares, and then those that it writes.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.comparisons.iter().map(|comparison| &comparison.key).chain(self.writes.iter().map(|write| &write.key))
    }

    /// Checks it against the limits, and returns the partition of its keys.
    pub fn validate(&self, partitions: u32) -> Result<u32, Failure> {
        let first = self.keys().next().ok_or_else(|| Failure::invalid("the write has no key"))?;
        let count = self.comparisons.len().max(self.writes.len());
        if count > limits::KEY_WRITES {
            let limit = limits::KEY_WRITES;
            return Err(Failure::invalid(format_args!("the write has {count} keys, and the limit is {limit}")));
        }
        self.keys().try_for_each(|key| limits::check("the key", key.len(), limits::KEY_BYTES))?;
        let mut values = self.writes.iter().filter_map(|write| write.value.as_ref());
        values.try_for_each(|value| limits::check("the value", value.len(), limits::VALUE_BYTES))?;
        limits::check("the write", self.encoded_len(), limits::TXN_BYTES)?;
        if let Some(Comparison { key, .. }) = self.comparisons.iter().find(|comparison| comparison.expected.is_none()) {
            let key = key.escape_ascii();
            return Err(Failure::invalid(format_args!("the comparison of \"{key}\" has no version and no value")));
        }
        let mut written = BTreeSet::new();
        if let Some(twice) = self.writes.iter().find(|write| !written.insert(&write.key[..])) {
            return Err(Failure::invalid(format_args!("\"{}\" is written twice", twice.key.escape_ascii())));
        }
        let partition = partition_of(first, partitions);
        match self.keys().skip(1).find(|key| partition_of(key, partitions) != partition) {
            Some(stray) => Err(Failure::invalid(format_args!(
                "\"{}\" and \"{}\" are in different partitions; keys with the same {{tag}} are in the same",
                first.escape_ascii(),
                stray.escape_ascii()
            ))),
            None => Ok(partition),
        }
    }
}

impl KeysCall {
    #[doc(hidden)]
    pub fn validate(&self, partitions: u32) -> Result<(), Failure> {
        let check_key = |what, key: &[u8]| limits::check(what, key.len(), limits::KEY_BYTES);
        match &self.call {
            Some(Call::Write(write)) if write.validate(partitions)? != self.partition => {
                return Err(Failure::invalid(format_args!("the keys are not in partition {}", self.partition)));
            }
            Some(Call::Write(_)) => {}
            Some(Call::List(list)) if list.limit == Some(0) => return Err(Failure::invalid("the limit is 0")),
            Some(Call::List(list)) => check_key("the prefix", &list.prefix)?,
            Some(Call::Changes(read)) => check_key("the prefix", &read.prefix)?,
            None => return Err(Failure::invalid("the call is of an unknown kind")),
        }
        check_partition(self.partition, partitions)
    }
}

/// The versions, with commas between.
impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.versions.iter().map(u64::to_string).collect::<Vec<_>>().join(","))
    }
}

impl FromStr for Cursor {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let versions = text.split(',').map(|version| version.trim().parse()).collect::<Result<_, _>>();
        let wrong =
            |_| Failure::invalid(format_args!("{text:?} is not a cursor: a version for each partition, as in 12,0"));
        Ok(Self { versions: versions.map_err(wrong)? })
    }
}

/// One of the calls in a Raft entry.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Command {
    Log(LogCall),
    Keys(KeysCommand),
}

impl Command {
    pub fn encoded_len(&self) -> usize {
        match self {
            Self::Log(call) => call.encoded_len(),
            Self::Keys(command) => command.encoded_len(),
        }
    }

    /// Adds it to an entry's `Commands`.
    pub fn append_to(&self, entry: &mut Vec<u8>) {
        match self {
            Self::Log(call) => prost::encoding::message::encode(1, call, entry),
            Self::Keys(command) => prost::encoding::message::encode(1, command, entry),
        }
    }

    pub fn all_in(entry: Bytes) -> Result<Vec<Self>, DecodeError> {
        let decode = |bytes: Bytes| match LogCall::decode(bytes.clone())? {
            LogCall { call: None } => KeysCommand::decode(bytes).map(Self::Keys),
            call => Ok(Self::Log(call)),
        };
        EncodedCommands::decode(entry)?.calls.into_iter().map(decode).collect()
    }
}

impl From<log_call::Call> for Command {
    fn from(call: log_call::Call) -> Self {
        Self::Log(LogCall { call: Some(call) })
    }
}

impl From<WriteKeys> for Command {
    fn from(write: WriteKeys) -> Self {
        Self::Keys(KeysCommand { write: Some(write) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Commands, GetKey};

    #[test]
    fn an_entry_reads_as_in_the_first_release_but_for_the_new_calls() {
        let get = log_call::Call::GetKey(GetKey { key: "k".into() });
        let commands = [Command::from(get.clone()), WriteKeys::default().put("k", "v").into()];
        let mut entry = Vec::new();
        commands.iter().for_each(|command| command.append_to(&mut entry));
        assert_eq!(Commands::decode(&entry[..]).unwrap().calls, [LogCall { call: Some(get) }, LogCall { call: None }]);
        assert_eq!(Command::all_in(entry.into()).unwrap(), commands);
    }

    #[test]
    fn a_wrong_write_is_refused_with_its_cause() {
        let write = WriteKeys::default;
        let many = (0..=limits::KEY_WRITES).fold(write(), |write, key| write.delete(format!("{{t}}{key}")));
        let large = (0..5).fold(write(), |write, key| write.put(format!("{{t}}{key}"), vec![0; limits::VALUE_BYTES]));
        for (write, cause) in [
            (write(), "no key"),
            (write().put("a", "1").delete("a"), "written twice"),
            (write().if_version("a", 0).put("b", "1"), "different partitions"),
            (WriteKeys { comparisons: vec![Comparison::default()], ..write() }, "no version and no value"),
            (write().put("a", vec![0; limits::VALUE_BYTES + 1]), "the value is"),
            (many, "1001 keys"),
            (large, "the write is"),
        ] {
            let message = write.validate(1000).unwrap_err().message;
            assert!(message.contains(cause), "{message}");
        }
        assert_eq!(write().if_value("{t}a", "1").put("{t}b", "1").validate(1000), Ok(partition_of(b"t", 1000)));
    }
}
