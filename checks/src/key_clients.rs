//! Clients that race for named keys with every call there is, and one that watches them.
//!
//! A numbered key is a pair of real ones if it is odd. Both are always written at once, with the same value,
//! so a write or a listing that is not atomic shows.

use std::time::Duration;

use bytes::Bytes;
use cornus_log::{Keys, WatchError};
use cornus_net::env;
use cornus_proto::{Entry, Failure, ListKeys, WriteKeys};
use parking_lot::Mutex;

use crate::keys::{KeyCall, KeyHistory, Value};
use crate::watches::WatchHistory;

const PREFIX: &str = "chaos/";

#[derive(Default)]
pub struct KeyClients {
    history: Mutex<KeyHistory>,
    pub watched: Mutex<WatchHistory>,
    torn: Mutex<Option<String>>,
}

fn names(key: usize) -> Vec<Bytes> {
    ["a", "b"][..=key % 2].iter().map(|half| format!("{PREFIX}{{{key}}}{half}").into()).collect()
}

fn bytes_of(value: Value) -> Option<Bytes> {
    (value != 0).then(|| Bytes::copy_from_slice(&value.to_le_bytes()))
}

impl KeyClients {
    /// Reads a key, and then writes or deletes it, in a way that `dice` picks. True if that took effect.
    pub async fn take_turn(&self, keys: &Keys, key: usize, dice: usize) -> Result<bool, Failure> {
        let (version, expected) = self.get(keys, key).await?;
        let new = if dice.is_multiple_of(5) { 0 } else { self.history.lock().fresh_value() };
        let (names, none) = (names(key), WriteKeys::default());
        match (dice / 5 % 4, bytes_of(expected)) {
            (0, _) => self.write(keys, key, none, None, new).await,
            (1, Some(value)) => {
                self.write(keys, key, none.if_value(names[0].clone(), value), Some(expected), new).await
            }
            (way, _) if way == 2 || names.len() > 1 => {
                self.write(keys, key, none.if_version(names[0].clone(), version), Some(expected), new).await
            }
            _ => self.swap(keys, key, version, expected, new).await,
        }
    }

    async fn swap(&self, keys: &Keys, key: usize, version: u64, expected: Value, new: Value) -> Result<bool, Failure> {
        let call = self.history.lock().calls.begin(key, KeyCall::Swap { expected, new, answer: None });
        let swap = keys.compare_and_swap(names(key).remove(0), version, bytes_of(new)).await?;
        self.watched.lock().note_entry(&swap.current);
        let mut history = self.history.lock();
        let answer = Some((swap.swapped, history.value_in(key, &swap.current)));
        history.calls.end(call, KeyCall::Swap { expected, new, answer });
        Ok(swap.swapped)
    }

    async fn write(
        &self,
        keys: &Keys,
        key: usize,
        mut write: WriteKeys,
        expected: Option<Value>,
        new: Value,
    ) -> Result<bool, Failure> {
        for name in names(key) {
            write = match bytes_of(new) {
                Some(value) => write.put(name, value),
                None => write.delete(name),
            };
        }
        let call = self.history.lock().calls.begin(key, KeyCall::Write { expected, new, answer: None });
        let written = keys.write(write).await?;
        let is_made = written.mismatch.is_none();
        self.history.lock().calls.end(call, KeyCall::Write { expected, new, answer: Some(is_made) });
        // To delete a key that is absent changes nothing.
        if new != 0 || expected.is_some_and(|expected| expected != 0) {
            for (name, version) in names(key).into_iter().zip(written.versions) {
                self.watched.lock().note_change(name, version, bytes_of(new));
            }
        }
        Ok(is_made)
    }

    /// The version and the value.
    pub async fn get(&self, keys: &Keys, key: usize) -> Result<(u64, Value), Failure> {
        let call = self.history.lock().calls.begin(key, KeyCall::Get(None));
        let entries = match &names(key)[..] {
            [only] => vec![keys.get(only.clone()).await?],
            [first, ..] => {
                let list = ListKeys { prefix: first.slice(..first.len() - 1), ..ListKeys::default() };
                let entries = keys.list(list).await?.entries;
                if !matches!(&entries[..], [a, b] if a.value == b.value) && !entries.is_empty() {
                    self.torn.lock().get_or_insert_with(|| format!("half of an atomic write shows: {entries:?}"));
                }
                entries
            }
            [] => Vec::new(),
        };
        entries.iter().for_each(|entry| self.watched.lock().note_entry(entry));
        let (entry, mut history): (Entry, _) = (entries.into_iter().next().unwrap_or_default(), self.history.lock());
        let value = history.value_in(key, &entry);
        history.calls.end(call, KeyCall::Get(Some(value)));
        Ok((entry.version, value))
    }

    /// Opens a watch where the last one ended, and follows it for a while. True if that was too long ago.
    pub async fn watch_for(&self, keys: &Keys, time: Duration) -> Result<bool, Failure> {
        let after = self.watched.lock().cursor();
        let mut watch = keys.watch(PREFIX.into(), after.clone()).await?;
        if after.is_none() {
            self.watched.lock().skip_to(watch.cursor().clone());
        }
        let deadline = env::now() + time;
        while let Ok(next) = env::timeout_at(deadline, watch.next()).await {
            match next {
                Ok(changes) => {
                    let is_half =
                        |half: &[u8]| changes.changes.iter().filter(|change| is_of_pair(&change.key, half)).count();
                    if is_half(b"a") != is_half(b"b") {
                        self.torn.lock().get_or_insert_with(|| format!("a watch gave half of a write: {changes:?}"));
                    }
                    self.watched.lock().hear(changes);
                }
                Err(WatchError::Failed(failure)) => return Err(failure),
                Err(_) => {
                    let list = ListKeys { prefix: PREFIX.into(), limit: Some(1), ..ListKeys::default() };
                    let cursor = keys.list(list).await?.cursor;
                    self.watched.lock().skip_to(cursor);
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Follows the watch until it has come as far as every change that a client knows of.
    pub async fn catch_up(&self, keys: &Keys) -> Result<(), Failure> {
        self.watch_for(keys, Duration::from_secs(1)).await?;
        if self.watched.lock().is_level() { Ok(()) } else { Err(Failure::unavailable("the watch is still behind")) }
    }

    /// `limit` is for the search of each key's history.
    pub fn check(&self, limit: Option<Duration>) -> Result<(), String> {
        self.torn.lock().clone().map_or(Ok(()), Err)?;
        self.history.lock().check_within(limit)?;
        self.watched.lock().check()
    }
}

fn is_of_pair(name: &[u8], half: &[u8]) -> bool {
    matches!(name.strip_suffix(half), Some([.., b'1' | b'3' | b'5' | b'7' | b'9', b'}']))
}
