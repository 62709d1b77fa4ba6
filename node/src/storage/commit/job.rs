//! A request to the writer, with two callbacks: one for when its changes are logged, one for when they commit.

use tokio::sync::oneshot;

use super::change::{Change, Resolution};
use crate::storage::error::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    /// Follow the configured sync policy: sync before the commit, or at the next interval if one is set.
    Policy,
    /// Sync this job, and everything logged before it, before the commit.
    Synced,
}

/// What the writer does after committing the job. With anything but `Continue`, the writer starts no new group until
/// then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Then {
    Continue,
    Pause,
    StartSegment,
    Close,
}

/// What became of a job's changes.
pub struct Logged<'a> {
    pub outcomes: Vec<Resolution>,
    pub(super) frame: &'a [u8],
    pub(super) bounds: &'a [usize],
}

impl Logged<'_> {
    /// The record of the change at `index`, as the log has it.
    pub fn record(&self, index: usize) -> &[u8] {
        &self.frame[self.bounds[index]..self.bounds[index + 1]]
    }
}

/// Called with the outcomes once the job's records are logged. Returns the callback for the commit, or `None` if the
/// job failed.
pub(super) type OnLogged = Box<dyn FnOnce(Result<Logged>) -> Option<OnCommitted> + Send>;
pub(super) type OnCommitted = Box<dyn FnOnce(Result<()>) + Send>;

pub(crate) struct Job {
    pub changes: Vec<Change>,
    pub durability: Durability,
    pub then: Then,
    pub(super) on_logged: OnLogged,
}

impl Job {
    /// `logged` runs before the sync, while the changes are unreadable and a crash can still lose them. `committed`
    /// runs once the changes are readable and meet `durability`. The writer calls both, in log order, so they must not
    /// block.
    pub fn new<L: Send + 'static, T: Send + 'static>(
        changes: Vec<Change>,
        durability: Durability,
        logged: impl FnOnce(Logged) -> L + Send + 'static,
        committed: impl FnOnce(L) -> Result<T> + Send + 'static,
    ) -> (Self, oneshot::Receiver<Result<T>>) {
        let (sender, result) = oneshot::channel();
        let on_logged: OnLogged = Box::new(move |outcomes| match outcomes.map(logged) {
            Ok(logged) => Some(Box::new(move |synced| drop(sender.send(synced.and_then(|()| committed(logged)))))),
            Err(error) => {
                sender.send(Err(error)).ok();
                None
            }
        });
        (Self { changes, durability, then: Then::Continue, on_logged }, result)
    }
}
