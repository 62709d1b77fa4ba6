//! The ring of partitions, and sets of them.

use std::{
    fmt,
    ops::{BitAnd, BitOr, Sub},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub const PARTITIONS: usize = 1024;
const WORDS: usize = PARTITIONS / 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Partition(u16);

impl Partition {
    /// XXH3-64 of the key's UTF-8 bytes, with seed 0, modulo 1,024. Stored data and clients depend on this.
    pub fn of(key: &str) -> Self {
        Self((xxhash_rust::xxh3::xxh3_64(key.as_bytes()) % PARTITIONS as u64) as u16)
    }

    pub fn all() -> impl Iterator<Item = Partition> {
        (0..PARTITIONS as u16).map(Partition)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// In JSON, 128 bytes as hexadecimal text: partition `p` is bit `p % 8` of byte `p / 8`.
///
/// Between peers it is those bytes, less the trailing ones that repeat the one before: most sets are all or nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(feature = "openapi", schema(value_type = String, pattern = "^[0-9a-f]{256}$"))]
pub struct PartitionSet([u64; WORDS]);

#[derive(Debug, thiserror::Error)]
#[error("a set of partitions is 128 bytes")]
pub struct InvalidPartitionSet;

impl PartitionSet {
    pub const NONE: Self = Self([0; WORDS]);
    pub const ALL: Self = Self([u64::MAX; WORDS]);

    pub fn contains(&self, partition: Partition) -> bool {
        self.0[partition.index() / 64] >> (partition.index() % 64) & 1 == 1
    }

    pub fn insert(&mut self, partition: Partition) {
        self.0[partition.index() / 64] |= 1 << (partition.index() % 64);
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::NONE
    }

    pub fn iter(self) -> impl Iterator<Item = Partition> {
        Partition::all().filter(move |partition| self.contains(*partition))
    }

    /// The partitions that are in at least `count` of `sets`.
    pub fn in_at_least(count: usize, sets: impl IntoIterator<Item = PartitionSet>) -> Self {
        // Grows with the sets, since `count` may come from a peer or a file.
        let mut levels = vec![Self::ALL];
        for set in sets {
            if levels.len() <= count {
                levels.push(Self::NONE);
            }
            for level in (1..levels.len()).rev() {
                levels[level] = levels[level] | (levels[level - 1] & set);
            }
        }
        levels.get(count).copied().unwrap_or(Self::NONE)
    }

    pub fn union(sets: impl IntoIterator<Item = PartitionSet>) -> Self {
        sets.into_iter().fold(Self::NONE, BitOr::bitor)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        self.0.map(u64::to_le_bytes).as_flattened().to_vec()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidPartitionSet> {
        let (words, []) = bytes.as_chunks::<8>() else { return Err(InvalidPartitionSet) };
        let words: [[u8; 8]; WORDS] = words.try_into().map_err(|_| InvalidPartitionSet)?;
        Ok(Self(words.map(u64::from_le_bytes)))
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|word| operation(self.0[word], other.0[word])))
    }
}

impl BitAnd for PartitionSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |left, right| left & right)
    }
}

impl BitOr for PartitionSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |left, right| left | right)
    }
}

impl Sub for PartitionSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |left, right| left & !right)
    }
}

impl FromIterator<Partition> for PartitionSet {
    fn from_iter<I: IntoIterator<Item = Partition>>(partitions: I) -> Self {
        let mut set = Self::NONE;
        partitions.into_iter().for_each(|partition| set.insert(partition));
        set
    }
}

impl From<PartitionSet> for String {
    fn from(set: PartitionSet) -> String {
        set.0.iter().map(|word| format!("{:016x}", word.swap_bytes())).collect()
    }
}

impl TryFrom<String> for PartitionSet {
    type Error = InvalidPartitionSet;

    fn try_from(text: String) -> Result<Self, InvalidPartitionSet> {
        if text.len() != WORDS * 16 || !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(InvalidPartitionSet);
        }
        let mut set = Self::NONE;
        for (index, word) in set.0.iter_mut().enumerate() {
            *word = u64::from_str_radix(&text[index * 16..][..16], 16).map_err(|_| InvalidPartitionSet)?.swap_bytes();
        }
        Ok(set)
    }
}

impl Serialize for PartitionSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return serializer.serialize_str(&String::from(*self));
        }
        let bytes = self.to_bytes();
        let last_change = bytes.windows(2).rposition(|pair| pair[0] != pair[1]);
        serializer.serialize_bytes(&bytes[..last_change.map_or(1, |index| index + 2)])
    }
}

impl<'de> Deserialize<'de> for PartitionSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = PartitionSet;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a set of partitions")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<PartitionSet, E> {
                text.to_owned().try_into().map_err(E::custom)
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<PartitionSet, E> {
                let last = bytes.last().filter(|_| bytes.len() <= WORDS * 8);
                let mut whole = [*last.ok_or_else(|| E::custom(InvalidPartitionSet))?; WORDS * 8];
                whole[..bytes.len()].copy_from_slice(bytes);
                PartitionSet::from_bytes(&whole).map_err(E::custom)
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

impl fmt::Debug for PartitionSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} partitions", self.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(indices: &[u16]) -> PartitionSet {
        indices.iter().map(|index| Partition(*index)).collect()
    }

    #[test]
    fn the_hash_is_xxh3() {
        // XXH3-64 of the empty string is 0x2d06800538d394c2.
        assert_eq!(Partition::of("").index(), 0x94c2 % 1024);
    }

    #[test]
    fn text_form_has_the_documented_bit_order() {
        let original = set(&[0, 9, 1023]);
        let text = String::from(original);
        assert!(text.starts_with("010200") && text.ends_with("0080"), "{text}");
        assert_eq!(PartitionSet::try_from(text).unwrap(), original);
        assert_eq!(PartitionSet::from_bytes(&original.to_bytes()).unwrap(), original);
    }

    #[test]
    fn in_at_least_counts_memberships() {
        let sets = [set(&[1, 2, 3]), set(&[2, 3]), set(&[3, 4])];
        assert_eq!(PartitionSet::in_at_least(0, sets), PartitionSet::ALL);
        assert_eq!(PartitionSet::in_at_least(2, sets), set(&[2, 3]));
        assert_eq!(PartitionSet::in_at_least(4, sets), PartitionSet::NONE);
        assert_eq!(PartitionSet::in_at_least(usize::MAX, sets), PartitionSet::NONE);
    }
}
