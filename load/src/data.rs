//! Numbered keys whose values follow from their numbers, so that a read can be checked with one comparison.

use std::sync::Arc;

use super::Fault;

const KEY_DIGITS: u32 = 9;
pub const MAX_KEYS: u64 = 10_u64.pow(KEY_DIGITS);
/// Values are windows on one random text. With this many, those in a block seldom overlap, and so do not compress.
const WINDOWS: u64 = 1 << 20;
/// Odd, so that keys less than `WINDOWS` apart have different windows.
const WINDOW_STEP: u64 = 648_055;

#[derive(Clone)]
pub struct Data {
    prefix: String,
    keys: u64,
    value_bytes: usize,
    text: Arc<[u8]>,
}

impl Data {
    /// `prefix` must need no escaping in a URL or in JSON. `keys` is held to between 1 and [`MAX_KEYS`].
    pub fn new(prefix: &str, keys: u64, value_bytes: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(0);
        let text = (0..WINDOWS as usize + value_bytes).map(|_| random.alphanumeric() as u8).collect();
        Self { prefix: prefix.into(), keys: keys.clamp(1, MAX_KEYS), value_bytes, text }
    }

    pub fn keys(&self) -> u64 {
        self.keys
    }

    pub fn key_bytes(&self) -> usize {
        self.prefix.len() + KEY_DIGITS as usize
    }

    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    pub fn key(&self, key: u64) -> String {
        let mut name = Vec::with_capacity(self.key_bytes());
        self.push_key(key, &mut name);
        String::from_utf8_lossy(&name).into_owned()
    }

    pub fn push_key(&self, mut key: u64, to: &mut Vec<u8>) {
        let mut digits = [b'0'; KEY_DIGITS as usize];
        for digit in digits.iter_mut().rev() {
            *digit += (key % 10) as u8;
            key /= 10;
        }
        to.extend_from_slice(self.prefix.as_bytes());
        to.extend_from_slice(&digits);
    }

    /// Letters and digits.
    pub fn value(&self, key: u64) -> &[u8] {
        &self.text[(key * WINDOW_STEP % WINDOWS) as usize..][..self.value_bytes]
    }

    pub fn check(&self, key: u64, found: Option<&[u8]>) -> Result<(), Fault> {
        match found {
            Some(found) if found == self.value(key) => Ok(()),
            Some(_) => Err(Fault::new(format!("{} has the wrong value", self.key(key)))),
            None => Err(Fault::new(format!("{} has no value", self.key(key)))),
        }
    }
}
