//! The keys of the table's rows: `k` + key for an entry, `x` + time + key for an entry that is dead from that time on,
//! and `s` for the summary.

pub(super) const ENTRY: u8 = b'k';
pub(super) const DEAD: u8 = b'x';
pub(super) const SUMMARY: &[u8] = b"s";

pub(super) fn entry_key(key: &str) -> Vec<u8> {
    [&[ENTRY], key.as_bytes()].concat()
}

pub(super) fn dead_key(since: u64, key: &str) -> Vec<u8> {
    [&[DEAD][..], &since.to_be_bytes(), key.as_bytes()].concat()
}
