//! Records a run: counts the paths that it took, fingerprints it, and prints it on request.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::{self, Write},
};

use tokio::time::Instant;
use tracing::{
    Event, Metadata, Subscriber,
    field::{Field, Visit},
    span,
};
use understudy_cluster::Stamp;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{scheduler, world::World};

pub type Counts = BTreeMap<String, u64>;

#[derive(Default)]
pub struct Record {
    pub counts: Counts,
    /// A hash of every message between nodes and the time of its arrival.
    pub fingerprint: u64,
    began: Option<Instant>,
    is_printed: bool,
}

thread_local! {
    static RECORD: RefCell<Record> = RefCell::default();
}

pub fn begin(is_printed: bool) {
    RECORD.set(Record { is_printed, ..Record::default() });
}

pub fn end() -> Record {
    RECORD.take()
}

pub(crate) fn elapsed_ms() -> u64 {
    RECORD.with_borrow_mut(|record| record.began.get_or_insert_with(Instant::now).elapsed().as_millis() as u64)
}

pub(crate) fn count(path: &str, times: u64) {
    RECORD.with_borrow_mut(|record| match record.counts.get_mut(path) {
        Some(count) => *count += times,
        None => drop(record.counts.insert(path.into(), times)),
    });
}

pub(crate) fn fingerprint(message: &[u8]) {
    let now_ms = elapsed_ms();
    RECORD.with_borrow_mut(|record| record.fingerprint = xxh3_64_with_seed(message, record.fingerprint ^ now_ms));
}

pub(crate) fn note(line: fmt::Arguments) {
    if RECORD.with_borrow(|record| record.is_printed) {
        println!("{:>7} {:<8} {line}", elapsed_ms(), scheduler::running_name());
    }
}

/// Hears the nodes' own log lines, and counts them by their `event`.
pub struct Listener;

impl Subscriber for Listener {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event()
    }

    fn event(&self, event: &Event) {
        let mut line = Line(RECORD.with_borrow(|record| record.is_printed).then(String::new));
        event.record(&mut line);
        if event.metadata().fields().field("promised").is_some() {
            let mut promise = Promise::default();
            event.record(&mut promise);
            promise.key.zip(promise.ballot).into_iter().for_each(|(key, ballot)| World::note_prepared(key, ballot));
        }
        line.0.iter().for_each(|text| note(format_args!("{text}")));
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

/// `None` unless the run is printed.
struct Line(Option<String>);

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "event" => count(value, 1),
            _ => self.record_debug(field, &value),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let Some(text) = &mut self.0 else { return };
        let name = if field.name() == "message" { String::new() } else { format!(" {field}=") };
        write!(text, "{name}{value:?}").ok();
    }
}

/// What a proposer logs when a quorum has promised its ballot.
#[derive(Default)]
struct Promise {
    key: Option<String>,
    ballot: Option<Stamp>,
}

impl Visit for Promise {
    fn record_str(&mut self, field: &Field, value: &str) {
        if field.name() == "key" {
            self.key = Some(value.into());
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() == "promised" {
            self.ballot = Some(parse_stamp(&format!("{value:?}")).expect("it was printed from a stamp"));
        }
    }
}

fn parse_stamp(text: &str) -> Option<Stamp> {
    let (time, node) = text.split_once('@')?;
    let (millis, counter) = time.split_once('.')?;
    Some(Stamp { millis: millis.parse().ok()?, counter: counter.parse().ok()?, node: node.parse().ok()? })
}
