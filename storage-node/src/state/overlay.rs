//! Reading sorted rows that lie in several layers.

use std::cmp::Ordering;
use std::io;
use std::ops::Bound;

use bytes::Bytes;
use imbl::OrdMap;

/// A map's entries, from an iterator that owns it.
pub(super) fn entries_from<K: Ord + Clone, V: Clone>(map: OrdMap<K, V>, key: K) -> impl Iterator<Item = (K, V)> {
    const AT_ONCE: usize = 64;
    let mut start = Bound::Included(key);
    let next_few = move || {
        let few = map.range((start.clone(), Bound::Unbounded)).take(AT_ONCE);
        let few: Vec<_> = few.map(|(key, value): (&K, &V)| (key.clone(), value.clone())).collect();
        start = Bound::Excluded(few.last()?.0.clone());
        Some(few)
    };
    std::iter::from_fn(next_few).flatten()
}

/// The rows of both in key order. Where both have a key, `top` wins.
pub(super) fn overlay<V>(
    top: impl Iterator<Item = io::Result<(Bytes, V)>>,
    bottom: impl Iterator<Item = io::Result<(Bytes, V)>>,
) -> impl Iterator<Item = io::Result<(Bytes, V)>> {
    let (mut top, mut bottom) = (top.peekable(), bottom.peekable());
    std::iter::from_fn(move || {
        let order = match (top.peek(), bottom.peek()) {
            (Some(Ok((above, _))), Some(Ok((below, _)))) => above.cmp(below),
            (Some(Err(_)), _) | (_, None) => Ordering::Less,
            _ => Ordering::Greater,
        };
        if order.is_eq() {
            bottom.next();
        }
        if order.is_le() { top.next() } else { bottom.next() }
    })
}
