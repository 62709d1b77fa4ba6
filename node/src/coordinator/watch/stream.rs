//! Produces one watch's events: the pages of a scan of each source, interleaved with and followed by the changes from
//! the watch's inbox.
//!
//! The watch subscribes before it scans, so every change is in a page, in the inbox, or in both. Each page is a
//! consistent read as of one record of the source's log. The watch therefore drops a queued change if the key's page
//! already included it, or if the scan has yet to reach the key.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use understudy_cluster::api::WATCH_KEEP_ALIVE;

use super::{
    Cursor, Filter, Request, SharedChange, Watches,
    chosen::Chosen,
    cursor::NEW_ERA,
    open::{Origin, Place, Source},
};
use crate::replication::{
    Peer,
    rpc::messages::{WatchProgress, WatchScan, WatchScanned},
};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(50);
const WAIT_FOR_MEMORY: Duration = Duration::from_secs(2);

pub enum Event {
    /// A put if the change has a value, and otherwise a delete.
    SharedChange(Arc<SharedChange>),
    Ready,
    Reset(&'static str),
}

/// Events to send together. An empty batch is a keep-alive.
pub struct EventBatch {
    pub events: Vec<Event>,
    /// The cursor to resume from after applying all of `events`. Until then, the previous cursor is the valid one.
    pub cursor: Cursor,
}

pub struct Watch {
    filter: Filter,
    cursor: Cursor,
    /// The cursor that the watcher resumed from. Cleared by a reset.
    resumed: Option<Cursor>,
    scans: Vec<Scan>,
    chosen: Option<Chosen>,
    is_ready: bool,
    place: Place,
}

struct Scan {
    source: Source,
    after: Option<String>,
    is_done: bool,
    /// Each page's last key and the log record at which the page was read. Kept until the source has delivered every
    /// change up to that record.
    pages: VecDeque<(Option<String>, u64)>,
}

impl Scan {
    fn has_shown(&self, change: &SharedChange) -> bool {
        let is_within = |last: &Option<String>| last.as_ref().is_none_or(|last| change.key <= *last);
        let is_still_to_come = !self.is_done && self.after.as_ref().is_none_or(|after| change.key > *after);
        let page = self.pages.iter().find(|(last, _)| is_within(last));
        is_still_to_come || page.is_some_and(|(_, seq)| change.seq <= *seq)
    }

    /// Forgets the pages read at or before `seq`, except the last of them, whose end marks where the next page's keys
    /// begin.
    fn forget_pages_through(&mut self, seq: u64) {
        while self.pages.get(1).is_some_and(|(_, read_at)| *read_at <= seq) {
            self.pages.pop_front();
        }
    }
}

impl Watch {
    pub(super) fn new(
        place: Place,
        sources: Vec<Source>,
        mut cursor: Cursor,
        resumed: Option<Cursor>,
        request: Request,
    ) -> Self {
        let is_done = resumed.is_none() && !request.initial;
        let starts = sources.iter().map(|source| source.start);
        cursor.start_over(starts.clone().map(|it| it.era).max().unwrap_or(0), starts);
        cursor.is_partial = !is_done;
        let scan = |source: Source| {
            let pages = is_done.then_some((None, source.start.seq)).into_iter().collect();
            Scan { source, after: None, is_done, pages }
        };
        Self {
            filter: request.filter,
            cursor: resumed.unwrap_or(cursor),
            resumed,
            scans: sources.into_iter().map(scan).collect(),
            chosen: Chosen::at(request.level),
            is_ready: false,
            place,
        }
    }

    /// The cursor for a watcher that has applied every batch so far.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    /// A token that is cancelled when the watch ends. Cancelling the token also ends the watch.
    pub fn ended(&self) -> CancellationToken {
        self.place.inbox.ended.clone()
    }

    /// The next batch, or `None` once the watch has ended. Not cancel-safe: if you drop this future, drop the watch
    /// too.
    pub async fn next(&mut self) -> Option<EventBatch> {
        let ended = self.ended();
        let events = ended.run_until_cancelled(self.next_events()).await.flatten().filter(|_| !ended.is_cancelled())?;
        self.place.watches.replica.metrics.watch_events.inc_by(events.len() as u64);
        Some(EventBatch { events, cursor: self.cursor })
    }

    async fn next_events(&mut self) -> Option<Vec<Event>> {
        let keep_alive = Instant::now() + WATCH_KEEP_ALIVE;
        loop {
            // Read the progress before draining the inbox, so that the cursor never covers a change that is still
            // queued.
            let progress: Vec<_> =
                self.scans.iter().map(|scan| (scan.source.progress(), scan.source.handed_on_seq())).collect();
            if let Some(era) = progress.iter().map(|(it, _)| it.era).max().filter(|era| *era > self.cursor.era) {
                return Some(self.reset(era, NEW_ERA));
            }
            let mut changes = self.place.inbox.take();
            changes.retain(|change| self.is_news(change));
            self.scans.iter_mut().zip(&progress).for_each(|(scan, (_, seq))| scan.forget_pages_through(*seq));
            let (from_inbox, unscanned) = (changes.len(), self.scans.iter().position(|scan| !scan.is_done));
            if let Some(index) = unscanned {
                match Box::pin(self.scan(index)).await? {
                    Ok(page) => changes.extend(page),
                    Err((now, reason)) => return Some(self.reset(now.era, reason)),
                }
            }
            if let Some(chosen) = self.chosen.as_mut().filter(|chosen| chosen.must_see(&changes)) {
                changes = Box::pin(chosen.confirm(&self.place, changes, from_inbox)).await?;
            }

            let mut events: Vec<_> = changes.into_iter().map(Event::SharedChange).collect();
            let is_unsure = self.chosen.as_ref().is_some_and(Chosen::has_doubts);
            if unscanned.is_none() && !is_unsure {
                self.cursor.advance(progress.iter().map(|(progress, _)| *progress));
                events.extend((!std::mem::replace(&mut self.is_ready, true)).then_some(Event::Ready));
            }
            if !events.is_empty() || Instant::now() >= keep_alive {
                self.place.inbox.note_sending();
                return Some(events);
            }
            if unscanned.is_none() {
                let until = if is_unsure { Instant::now() + LOOK_AGAIN_AFTER } else { keep_alive };
                timeout_at(until, self.place.inbox.wait()).await.ok();
            }
        }
    }

    fn is_news(&self, change: &SharedChange) -> bool {
        let scan = self.scans.iter().find(|scan| scan.source.partitions.contains(change.partition));
        // After a resume, send even an update that changes nothing here, unless this watch has already sent the key:
        // the previous source may have shown another value.
        let may_differ = |since_ms| {
            self.resumed.is_some_and(|it| {
                let was_sent = since_ms > it.stable_ms || (it.is_partial && change.content.value.is_some());
                !was_sent && change.content.stamp.millis > it.stable_ms
            })
        };
        let is_ahead = || self.chosen.as_ref().is_some_and(|chosen| chosen.is_ahead(&change.key));
        scan.is_some_and(|scan| !scan.has_shown(change))
            && (change.unchanged_since.is_none_or(may_differ) || is_ahead())
    }

    /// Fetches the next page of one source, or the reason why the watcher must start over. `None` if the source failed.
    async fn scan(&mut self, index: usize) -> Option<Result<Vec<Arc<SharedChange>>, (WatchProgress, &'static str)>> {
        let (ended, watches, scan) = (self.ended(), &self.place.watches, &mut self.scans[index]);
        let request = WatchScan {
            filter: self.filter.clone(),
            partitions: scan.source.partitions,
            after: scan.after.clone(),
            all_values: self.resumed.is_none_or(|it| it.is_partial),
            changed_since: self.resumed.map(|it| (it.stable_ms, it.expired_ms)),
        };
        let peer = match &scan.source.origin {
            Origin::Local { .. } => None,
            Origin::Peer(used) => Some(used.link.peer.clone()),
        };
        // A task of its own, since a watch is not polled while its client does not read, and would keep its turn.
        let fetch = ended.run_until_cancelled_owned(fetch_page(watches.clone(), peer, request));
        let Page { changes, paused_at, progress } = watches.replica.executor.spawn(fetch).await.ok().flatten()??;
        let grace_ms = watches.replica.settings.tombstone_grace.as_millis() as u64;
        if let Some(reason) = self.resumed.and_then(|it| it.why_too_old(&progress, grace_ms)) {
            return Some(Err((progress, reason)));
        }
        scan.pages.push_back((paused_at.clone(), progress.seq));
        (scan.is_done, scan.after) = (paused_at.is_none(), paused_at);
        Some(Ok(changes))
    }

    fn reset(&mut self, era: u64, reason: &'static str) -> Vec<Event> {
        tracing::debug!(event = "watch_reset", reason, "a watcher must start over");
        self.place.watches.replica.metrics.watch_resets.inc();
        self.cursor.start_over(era, self.scans.iter().map(|scan| scan.source.progress()));
        self.scans.iter_mut().for_each(|scan| (scan.after, scan.is_done, scan.pages) = (None, false, VecDeque::new()));
        self.chosen.iter_mut().for_each(Chosen::clear);
        (self.resumed, self.is_ready) = (None, false);
        vec![Event::Reset(reason)]
    }
}

struct Page {
    changes: Vec<Arc<SharedChange>>,
    paused_at: Option<String>,
    progress: WatchProgress,
}

/// Waits for a turn to scan, and then asks `peer`, or this node if there is none. `None` if that source failed.
async fn fetch_page(watches: Arc<Watches>, peer: Option<Arc<Peer>>, request: WatchScan) -> Option<Page> {
    let turns = if request.filter.is_whole_key { &watches.lookups } else { &watches.scans };
    let _turn = turns.acquire().await.ok()?;
    // Wait for memory, but only as long as it takes to disconnect stalled watchers. The remaining memory may not be
    // freed until this page is sent.
    let patience = Instant::now() + WAIT_FOR_MEMORY;
    while watches.memory.is_exceeded() && Instant::now() < patience {
        sleep(LOOK_AGAIN_AFTER).await;
    }
    let WatchScanned { changes, paused_at, progress } = match &peer {
        None => watches.answer_scan(request).await.ok()?,
        Some(peer) => watches.call(peer, &request).await.ok()?,
    };
    Some(Page { changes: changes.into_iter().map(|change| watches.memory.hold(change)).collect(), paused_at, progress })
}
