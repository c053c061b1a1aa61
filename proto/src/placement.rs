//! Which partition holds a key. Stored data depends on this, so it never changes.

/// Hashes the key, or as in Redis only the first `{tag}` in it if that is not empty.
pub fn partition_of(key: &[u8], partitions: u32) -> u32 {
    let hashed = tag(key).map_or(key, |tag| &key[tag]);
    (xxhash_rust::xxh3::xxh3_64(hashed) % u64::from(partitions.max(1))) as u32
}

/// The one partition that holds every key from `start` up to `end`, if they all share a tag.
pub fn partition_of_range(start: &[u8], end: &[u8], partitions: u32) -> Option<u32> {
    let prefix = &start[..=tag(start)?.end];
    let inside = end.starts_with(prefix) || end == prefix_end(prefix);
    inside.then(|| partition_of(start, partitions))
}

/// The first key after all that begin with `prefix`. Empty if there is none.
pub fn prefix_end(prefix: &[u8]) -> Vec<u8> {
    let Some(last) = prefix.iter().rposition(|&byte| byte != u8::MAX) else {
        return Vec::new();
    };
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    end
}

fn tag(key: &[u8]) -> Option<std::ops::Range<usize>> {
    let start = key.iter().position(|&byte| byte == b'{')? + 1;
    let length = key[start..].iter().position(|&byte| byte == b'}')?;
    (length > 0).then_some(start..start + length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_hashes_alone() {
        let place = |key: &str| partition_of(key.as_bytes(), 1000);
        assert_eq!(place("a{user}b{c}"), place("user"));
        assert_eq!(place("{{x}}"), place("{x"));
        assert_ne!(place("{}a"), place("{}b"));
    }

    #[test]
    fn the_hash_is_xxh3() {
        assert_eq!(u64::from(partition_of(b"", 1000)), 0x2d06_8005_38d3_94c2_u64 % 1000);
    }

    #[test]
    fn only_a_range_inside_one_tag_has_one_partition() {
        let one = Some(partition_of(b"w1", 64));
        assert_eq!(partition_of_range(b"{w1}a", b"{w1}z", 64), one);
        assert_eq!(partition_of_range(b"{w1}", &prefix_end(b"{w1}"), 64), one);
        assert_eq!(partition_of_range(b"{w1}a", b"{w2}", 64), None);
        assert_eq!(partition_of_range(b"{w1}a", b"", 64), None);
        assert_eq!(partition_of_range(b"a", b"b", 64), None);
    }
}
