//! Sends records in batches, one at a time, and keeps account of what became of each.

use std::{collections::HashSet, mem, time::Duration};

use indicatif::ProgressBar;
use serde::Serialize;
use tokio::{runtime::Handle, task::block_in_place};
use understudy_client::{Client, Error, Operation, api::MAX_BATCH_OPERATIONS};

use super::Record;
use crate::{
    failure::{Failure, Kind, Result},
    output::{Output, counted},
};

const BATCH_BYTES: usize = 4 << 20;

pub struct Storer<'a> {
    client: &'a Client,
    progress: ProgressBar,
    total: u64,
    batch: Vec<Record>,
    batch_keys: HashSet<String>,
    batch_bytes: usize,
    /// The first failure ends the import, so this grows by at most one batch beyond its first span.
    spans: Vec<Span>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
enum Fate {
    Stored,
    NotStored,
    Unknown,
}

/// Consecutive records with one fate.
#[derive(Serialize)]
struct Span {
    fate: Fate,
    records: u64,
    first: Place,
    last: Place,
}

#[derive(Clone, Serialize)]
struct Place {
    line: u64,
    key: String,
}

impl<'a> Storer<'a> {
    pub fn new(client: &'a Client, output: Output, total: u64) -> Self {
        let progress = output.count_progress("Storing", Some(total));
        Self {
            client,
            progress,
            total,
            batch: Vec::new(),
            batch_keys: HashSet::new(),
            batch_bytes: 0,
            spans: Vec::new(),
        }
    }

    pub fn add(&mut self, record: Record) -> Result {
        let bytes = record.key.len() + record.value.bytes().len();
        // A repeated key starts a new batch, so that its later value is the one that stays.
        let is_full = self.batch.len() == MAX_BATCH_OPERATIONS || self.batch_bytes + bytes > BATCH_BYTES;
        if is_full || self.batch_keys.contains(&record.key) {
            self.flush()?;
        }
        self.batch_bytes += bytes;
        self.batch_keys.insert(record.key.clone());
        self.batch.push(record);
        Ok(())
    }

    /// Given how reading the file ended, returns how many records were stored, or a failure that says which.
    pub fn finish(mut self, read: Result) -> Result<u64> {
        match read.and_then(|()| self.flush()) {
            Ok(()) => Ok(self.count(Fate::Stored)),
            Err(failure) => Err(self.account(failure)),
        }
    }

    fn flush(&mut self) -> Result {
        let batch = mem::take(&mut self.batch);
        self.batch_keys.clear();
        self.batch_bytes = 0;

        // Blocks, because the parsers call this from a synchronous callback.
        let request = self.client.batch(batch.iter().map(operation)).into_future();
        let fate = |error: &Error| if error.is_outcome_unknown() { Fate::Unknown } else { Fate::NotStored };
        let (fates, first_error): (Vec<_>, _) = match block_in_place(|| Handle::current().block_on(request)) {
            Ok(results) => {
                let fates = results.iter().map(|result| result.as_ref().map_or_else(fate, |_| Fate::Stored)).collect();
                (fates, results.into_iter().find_map(Result::err))
            }
            Err(error) => (vec![fate(&error); batch.len()], Some(error)),
        };
        self.progress.inc(batch.len() as u64);
        for (Record { line, key, .. }, fate) in batch.into_iter().zip(fates) {
            let place = Place { line, key };
            match self.spans.last_mut() {
                Some(span) if span.fate == fate => (span.records, span.last) = (span.records + 1, place),
                _ => self.spans.push(Span { fate, records: 1, first: place.clone(), last: place }),
            }
        }
        first_error.map_or(Ok(()), |error| Err(error.into()))
    }

    fn count(&self, fate: Fate) -> u64 {
        self.spans.iter().filter(|span| span.fate == fate).map(|span| span.records).sum()
    }

    fn account(&self, mut failure: Failure) -> Failure {
        let [stored, not_stored, unknown] = [Fate::Stored, Fate::NotStored, Fate::Unknown].map(|fate| self.count(fate));
        let unsent = self.total.saturating_sub(stored + not_stored + unknown);
        failure.details = Some(serde_json::json!({
            "stored": stored, "notStored": not_stored + unsent, "unknown": unknown, "spans": self.spans,
        }));
        if stored + unknown == 0 {
            return failure.and("nothing was stored");
        }
        if unknown > 0 {
            failure.kind = Kind::OutcomeUnknown;
        }
        for Span { fate, records, first, last } in &self.spans {
            let fate = match fate {
                Fate::Stored => "stored",
                Fate::NotStored => "not stored",
                Fate::Unknown => "perhaps stored",
            };
            let records = counted(*records, "record", "records");
            failure.message += &format!(
                "\n  {fate}: {records}, from line {} ({:?}) to line {} ({:?})",
                first.line, first.key, last.line, last.key
            );
        }
        if unsent > 0 {
            failure.message += &format!("\n  not sent: the {} after that", counted(unsent, "record", "records"));
        }
        failure.message += "\nImporting the file again stores every record afresh.";
        failure
    }
}

fn operation(record: &Record) -> Operation {
    let put = Operation::put(&record.key, record.value.clone());
    match (record.expiry.ttl_seconds, record.expiry.unix_millis) {
        (Some(seconds), _) => put.ttl(Duration::from_secs(seconds)),
        (_, Some(unix_millis)) => put.expires_at(unix_millis),
        (None, None) => put,
    }
}
