//! Named keys with versions.

use std::collections::{BTreeMap, btree_map};
use std::io;

use bytes::Bytes;
use cornus_planted::{Bug, planted};
use cornus_proto::comparison::Expected;
use cornus_proto::past_change::Kind;
use cornus_proto::{
    Change, ChangePage, CompareAndSwap, Cursor, Entry, Failure, KeyPage, KeyWrite, ListKeys, Listing, Mismatch,
    PastAnswer, PastChange, ScanKeys, StoredKey, Swap, WriteKeys, Written, limits,
};
use prost::Message;

use super::{LogState, NAMED_KEY, row_key};

/// A page ends after this many keys or changes, those that it leaves out too, so that it is quick to make.
const PAGE_KEYS: usize = 4096;

/// A key as the table has it.
struct Held {
    row_key: Bytes,
    row_bytes: Option<usize>,
    stored: StoredKey,
}

fn entry(key: Bytes, stored: StoredKey) -> Entry {
    Entry { key, version: stored.version, value: stored.value }
}

impl LogState {
    fn held(&self, key: &[u8]) -> io::Result<Held> {
        let row_key = row_key(NAMED_KEY, key);
        let row = self.table.get(&row_key)?;
        Ok(Held {
            row_key,
            row_bytes: row.as_ref().map(Bytes::len),
            stored: StoredKey::decode(row.unwrap_or_default())?,
        })
    }

    pub(crate) fn get_key(&self, key: &Bytes) -> io::Result<Entry> {
        Ok(entry(key.clone(), self.held(key)?.stored))
    }

    pub(super) fn compare_and_swap(&mut self, swap: CompareAndSwap) -> io::Result<Swap> {
        let held = self.held(&swap.key)?;
        let repeated = swap.request_id != 0 && held.stored.request_id == swap.request_id;
        if repeated || held.stored.version != swap.expected_version {
            return Ok(Swap { swapped: repeated, current: entry(swap.key, held.stored) });
        }
        let next = self.change(held, swap.value, swap.request_id, false);
        self.end_call();
        Ok(Swap { swapped: true, current: entry(swap.key, next.unwrap_or_default()) })
    }

    pub(super) fn write_once(&mut self, write: WriteKeys) -> io::Result<Result<Written, Failure>> {
        // By its content too, so that a caller who uses an id twice loses no write.
        let call = write.request_id.map(|_| xxhash_rust::xxh3::xxh3_64(&write.encode_to_vec()));
        let count = write.writes.len();
        let answer = match call.and_then(|call| self.answers.to(call)) {
            Some(earlier) => earlier,
            None => {
                let touched = match self.touched_by(&write)? {
                    Ok(touched) => touched,
                    Err(too_large) => return Ok(Err(too_large)),
                };
                let answer = PastAnswer { call: call.unwrap_or(0), ..self.write_if_all_hold(write, touched) };
                if call.is_some() {
                    self.answers.push(answer, self.table.backing().tuning.history_changes);
                }
                answer
            }
        };
        let mismatch = answer.failed_comparison.map(|comparison| Mismatch { comparison, version: answer.version });
        let versions = (answer.version..).take(if mismatch.is_some() { 0 } else { count }).collect();
        Ok(Ok(Written { versions, mismatch }))
    }

    fn touched_by(&self, write: &WriteKeys) -> io::Result<Result<BTreeMap<Bytes, Held>, Failure>> {
        let (mut touched, mut bytes) = (BTreeMap::new(), 0);
        for key in write.keys() {
            if let btree_map::Entry::Vacant(place) = touched.entry(key.clone()) {
                bytes += place.insert(self.held(key)?).stored.value.len();
            }
            if bytes > limits::TOUCHED_BYTES {
                let limit = limits::TOUCHED_BYTES;
                let cause = format_args!("the keys of the write hold more than {limit} bytes, which is the limit");
                return Ok(Err(Failure::invalid(cause)));
            }
        }
        Ok(Ok(touched))
    }

    fn write_if_all_hold(&mut self, write: WriteKeys, mut touched: BTreeMap<Bytes, Held>) -> PastAnswer {
        for (index, comparison) in (0..).zip(&write.comparisons) {
            let StoredKey { version, value, .. } = &touched[&comparison.key].stored;
            let holds = match &comparison.expected {
                Some(Expected::Version(expected)) => version == expected,
                Some(Expected::Value(expected)) => *version != 0 && value == expected,
                None => false,
            };
            if !holds {
                return PastAnswer { version: *version, failed_comparison: Some(index), ..PastAnswer::default() };
            }
        }
        let (version, mut left) = (self.last_version() + 1, write.writes.len());
        for KeyWrite { key, value } in write.writes {
            left -= 1;
            // The leader has refused a call that writes a key twice.
            let Some(held) = touched.remove(&key) else { continue };
            self.change(held, value, 0, left > 0);
        }
        self.end_call();
        PastAnswer { version, ..PastAnswer::default() }
    }

    fn change(&mut self, held: Held, value: Option<Bytes>, request_id: u64, goes_on: bool) -> Option<StoredKey> {
        let Held { row_key, row_bytes, stored } = held;
        let kind = value.is_none().then_some(if row_bytes.is_some() { Kind::Delete } else { Kind::Nothing });
        let (key, kind, goes_on) = (row_key.slice(1..), kind.map(Into::into), goes_on.then_some(true));
        let version = self.history.push(PastChange { key, kind, goes_on, replaced_value: None });
        debug_assert!(version > stored.version, "a version never comes twice");
        self.history.keep_value(stored.version, &stored.value);
        let next = value.map(|value| StoredKey { version, request_id, value });
        self.table.put(&row_key, next.as_ref().map(|next| next.encode_to_vec().into()), row_bytes);
        next
    }

    fn end_call(&mut self) {
        self.history.trim(&self.table.backing().tuning);
        self.changed.notify_waiters();
    }

    pub(crate) fn last_version(&self) -> u64 {
        self.history.last_version()
    }

    pub(super) fn scan_keys(&self, ScanKeys { prefix, from, .. }: &ScanKeys) -> io::Result<KeyPage> {
        let list = ListKeys { prefix: prefix.clone(), start: Some(from.clone()), ..ListKeys::default() };
        self.list_keys(&list).map(|Listing { entries, next, .. }| KeyPage { entries, next })
    }

    pub(crate) fn list_keys(&self, list: &ListKeys) -> io::Result<Listing> {
        let prefix = row_key(NAMED_KEY, &list.prefix);
        let from = row_key(NAMED_KEY, list.start()).max(prefix.clone());
        let (mut entries, mut next, mut bytes) = (Vec::new(), None, 0);
        for (passed, row) in self.table.rows_from(from).enumerate() {
            let (key, value) = row?;
            if !key.starts_with(&prefix) {
                break;
            }
            if bytes >= limits::PAGE_BYTES || passed == PAGE_KEYS || list.limit == Some(entries.len() as u32) {
                next = Some(key.slice(1..));
                break;
            }
            let Some(value) = value else { continue };
            let row = self.table.read(value)?;
            bytes += key.len() + row.len() + size_of::<Entry>();
            let stored = StoredKey::decode(row)?;
            let value = if list.keys_only() { Bytes::new() } else { stored.value };
            entries.push(Entry { key: key.slice(1..), version: stored.version, value });
        }
        Ok(Listing { entries, next, cursor: Cursor { versions: vec![self.last_version()] } })
    }

    /// A page ends only where a call does.
    pub(crate) fn changes_after(&self, prefix: &[u8], after: u64) -> io::Result<ChangePage> {
        let start = self.history.start();
        if after < start && !planted(Bug::WatchSkipsWhatIsGone) {
            return Ok(ChangePage { changes: Vec::new(), reached: start, is_too_old: true });
        }
        let (mut changes, mut reached, mut bytes) = (Vec::new(), after.max(start), 0);
        while let Some(past) = self.history.change(reached.saturating_add(1)) {
            reached += 1;
            if past.key.starts_with(prefix) && past.kind() != Kind::Nothing {
                let value = match (past.kind(), &past.replaced_value) {
                    (Kind::Put, None) => Some(self.held(&past.key)?.stored.value),
                    (_, replaced) => replaced.clone(),
                };
                bytes += past.key.len() + value.as_ref().map_or(0, Bytes::len) + size_of::<Change>();
                changes.push(Change { key: past.key.clone(), version: reached, value });
            }
            if !past.goes_on() && (bytes >= limits::PAGE_BYTES || reached - after >= PAGE_KEYS as u64) {
                break;
            }
        }
        Ok(ChangePage { changes, reached, is_too_old: false })
    }
}
