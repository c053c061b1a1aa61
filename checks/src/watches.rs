//! A watch gives every change once and in order.

use std::collections::BTreeMap;

use bytes::Bytes;
use cornus_proto::{Changes, Cursor, Entry};

/// What one watcher has been told, beside what writers and readers have.
#[derive(Default)]
pub struct WatchHistory {
    /// By key and version, the value or the deletion.
    seen: BTreeMap<(Bytes, u64), Option<Bytes>>,
    cursor: Cursor,
    /// Stretches of versions that it was told it could not have, or that came before it began.
    skipped: Vec<(Cursor, Cursor)>,
    /// Each change that somebody else knows of.
    known: Vec<(Bytes, u64, Option<Bytes>)>,
    problem: Option<String>,
}

impl WatchHistory {
    /// `None` until the first watch has begun.
    pub fn cursor(&self) -> Option<Cursor> {
        (!self.cursor.versions.is_empty()).then(|| self.cursor.clone())
    }

    pub fn changes_seen(&self) -> usize {
        self.seen.len()
    }

    pub fn skip_to(&mut self, cursor: Cursor) {
        let zero = || Cursor { versions: vec![0; cursor.versions.len()] };
        self.skipped.push((self.cursor().unwrap_or_else(zero), cursor.clone()));
        self.cursor = cursor;
    }

    pub fn hear(&mut self, Changes { changes, cursor }: Changes) {
        for change in changes {
            let partition = self.partition_of(&change.key);
            let (last, end) = (&mut self.cursor.versions[partition], cursor.versions[partition]);
            if change.version <= std::mem::replace(last, change.version) || change.version > end {
                self.problem.get_or_insert_with(|| format!("a watch gave {change:?} twice, or out of order"));
            }
            self.seen.insert((change.key, change.version), change.value);
        }
        self.cursor = cursor;
    }

    pub fn note_change(&mut self, key: Bytes, version: u64, value: Option<Bytes>) {
        self.known.push((key, version, value));
    }

    pub fn note_entry(&mut self, entry: &Entry) {
        if entry.version != 0 {
            self.note_change(entry.key.clone(), entry.version, Some(entry.value.clone()));
        }
    }

    /// Whether the watcher has come as far as every change that is known.
    pub fn is_level(&self) -> bool {
        let is_passed = |(key, version, _): &(Bytes, u64, _)| self.cursor.versions[self.partition_of(key)] >= *version;
        self.cursor().is_some() && self.known.iter().all(is_passed)
    }

    fn partition_of(&self, key: &[u8]) -> usize {
        cornus_proto::partition_of(key, self.cursor.versions.len() as u32) as usize
    }

    /// Once it [is level](Self::is_level).
    pub fn check(&self) -> Result<(), String> {
        self.problem.clone().map_or(Ok(()), Err)?;
        for (key, version, value) in &self.known {
            let partition = self.partition_of(key);
            let covers = |(from, to): &(Cursor, Cursor)| {
                from.versions[partition] < *version && *version <= to.versions[partition]
            };
            let seen = self.seen.get(&(key.clone(), *version));
            if seen != Some(value) && (seen.is_some() || !self.skipped.iter().any(covers)) {
                return Err(format!("version {version} of {key:?} is {value:?}, and a watch gave {seen:?}"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use cornus_proto::Change;

    use super::*;

    fn verdict(told: &[(u64, &'static str)]) -> Result<(), String> {
        let (mut history, at) = (WatchHistory::default(), |version| Cursor { versions: vec![version] });
        history.skip_to(at(1));
        (1..=3).for_each(|version| history.note_change("k".into(), version, Some("v".into())));
        for &(version, value) in told {
            let change = Change { key: "k".into(), version, value: Some(value.into()) };
            history.hear(Changes { changes: vec![change], cursor: at(version) });
        }
        history.check()
    }

    #[test]
    fn a_missed_change_a_repeat_and_a_wrong_value_fail() {
        assert_eq!(verdict(&[(2, "v"), (3, "v")]), Ok(()));
        assert!(verdict(&[(3, "v")]).unwrap_err().contains("gave None"));
        assert!(verdict(&[(2, "v"), (2, "v"), (3, "v")]).unwrap_err().contains("twice"));
        assert!(verdict(&[(2, "w"), (3, "v")]).unwrap_err().contains("version 2"));
    }
}
