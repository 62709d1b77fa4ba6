//! Finds which of many prefixes a key begins with, in one lookup for each length of prefix that is in use.

use std::collections::BTreeMap;

pub struct PrefixMap<T> {
    by_length: BTreeMap<usize, BTreeMap<String, T>>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self { by_length: BTreeMap::new() }
    }
}

impl<T: Default + PartialEq> PrefixMap<T> {
    /// A prefix is in the map for as long as its value is not the default.
    pub fn edit(&mut self, prefix: &str, edit: impl FnOnce(&mut T)) {
        let prefixes = self.by_length.entry(prefix.len()).or_default();
        let value = prefixes.entry(prefix.into()).or_default();
        edit(value);
        if *value == T::default() {
            prefixes.remove(prefix);
        }
        if prefixes.is_empty() {
            self.by_length.remove(&prefix.len());
        }
    }

    pub fn matching<'a>(&'a self, key: &str) -> impl Iterator<Item = (&'a String, &'a T)> {
        let lengths = self.by_length.range(..=key.len());
        lengths.filter_map(|(length, prefixes)| prefixes.get_key_value(key.get(..*length)?))
    }

    pub fn matches(&self, key: &str) -> bool {
        self.matching(key).next().is_some()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.by_length.values().flat_map(BTreeMap::values)
    }

    pub fn is_empty(&self) -> bool {
        self.by_length.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_matches_each_of_its_prefixes_until_that_is_removed() {
        let mut map = PrefixMap::default();
        ["", "a", "é", "éa", "éb", "éab!"].iter().for_each(|prefix| map.edit(prefix, |count: &mut u32| *count += 1));
        let matching = |map: &PrefixMap<u32>| map.matching("éab").map(|(prefix, _)| prefix.clone()).collect::<Vec<_>>();
        assert_eq!(matching(&map), ["", "é", "éa"]);
        map.edit("é", |count| *count -= 1);
        assert_eq!(matching(&map), ["", "éa"]);
    }
}
