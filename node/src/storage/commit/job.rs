//! A request to the writer, and the two moments at which it hears back.

use tokio::sync::oneshot;

use super::change::{Change, Outcome};
use crate::storage::error::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    /// On disk if the sync policy is every batch, and otherwise by the next interval.
    Policy,
    /// On disk, with everything before it.
    Synced,
}

/// With any but `Continue`, the writer takes no later job until this one is committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Then {
    Continue,
    Pause,
    StartSegment,
    Close,
}

/// Gets the outcomes once they have their place in the log. After an error it returns nothing.
pub(super) type OnLogged = Box<dyn FnOnce(Result<Vec<Outcome>>) -> Option<OnCommitted> + Send>;
pub(super) type OnCommitted = Box<dyn FnOnce(Result<()>) + Send>;

pub(crate) struct Job {
    pub changes: Vec<Change>,
    pub durability: Durability,
    pub then: Then,
    pub(super) on_logged: OnLogged,
}

impl Job {
    /// `logged` runs before the sync, when a crash can still lose the changes and nobody can read them. `committed`
    /// runs once they are as durable as was asked, and can be read. Both run on the writer, in log order, so they must
    /// not block.
    pub fn new<L: Send + 'static, T: Send + 'static>(
        changes: Vec<Change>,
        durability: Durability,
        logged: impl FnOnce(Vec<Outcome>) -> L + Send + 'static,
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
