//! Seeded mutation of valid input, for the tests of parsers.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use rustix::process::{Resource, Rlimit, setrlimit};

/// Less than any 32-bit length field can ask for.
const MEMORY_CAP_BYTES: u64 = 512 << 20;

/// Extremes as little-endian, varint, MessagePack and text, and what opens or closes something.
const TOKENS: &[&[u8]] = &[
    &[0; 8],
    &[0xff; 8],
    &[0xff, 0xff, 0xff, 0x7f],
    &[0xff, 0xff, 0xff, 0xff, 0x0f],
    &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01],
    &[0xcf, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff],
    &[0xce, 0x7f, 0xff, 0xff, 0xff],
    &[0xc6, 0xff, 0xff, 0xff, 0xff],
    &[0xdb, 0xff, 0xff, 0xff, 0xff],
    &[0xdd, 0xff, 0xff, 0xff, 0xff],
    &[0xdf, 0xff, 0xff, 0xff, 0xff],
    &[0x91; 2000],
    &[b'['; 2000],
    b"18446744073709551615",
    b"4000000000",
    b"1e999",
    b"-1",
    b"null",
    b"\"",
    b"\\ud800",
    b",",
    b"\r",
    b"\n",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
];

/// From here on a large allocation aborts this process, even if its pages are never touched.
pub fn cap_memory() {
    let cap = Some(MEMORY_CAP_BYTES);
    setrlimit(Resource::Data, Rlimit { current: cap, maximum: cap }).expect("a process may lower its own limits");
}

/// Gives `check` mutations of the samples, under the memory cap. `FUZZ_ROUNDS` multiplies the number of cases.
pub fn run(samples: &[impl AsRef<[u8]>], cases: u64, mut check: impl FnMut(Vec<u8>)) {
    cap_memory();
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(1, |text| text.parse().expect("FUZZ_ROUNDS is a number"));
    for (seed, sample) in (0..cases * rounds).zip(samples.iter().cycle()) {
        let input = mutate(sample.as_ref(), &mut Rng::with_seed(seed));
        let outcome = catch_unwind(AssertUnwindSafe(|| check(input.clone())));
        assert!(outcome.is_ok(), "case {seed} failed: b\"{}\"", input.escape_ascii());
    }
}

pub fn mutate(sample: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..random.usize(1..=6).saturating_sub(3).max(1) {
        let (at, token) = (random.usize(..=bytes.len()), TOKENS[random.usize(..TOKENS.len())]);
        let span = |length: usize| at..(at + length).min(bytes.len());
        let (replaced, new) = match random.u8(..8) {
            0 => (span(1), vec![bytes.get(at).map_or(0, |byte| byte ^ 1 << random.u8(..8))]),
            1 => (span(1), vec![random.u8(..)]),
            2 => (span(token.len()), token.into()),
            // Takes the place of a small number, and leaves what surrounds it readable.
            3 | 4 => (span(1), token.into()),
            5 => (span(random.usize(1..40)), Vec::new()),
            6 => (span(0), bytes[span(random.usize(1..200))].into()),
            _ => (at..bytes.len(), Vec::new()),
        };
        bytes.splice(replaced, new);
    }
    bytes
}
