//! Runs the log's syncs. Usually the writer's own thread syncs; on a slow disk a helper thread does, so that the writer
//! can keep appending.

use std::{
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use futures::{FutureExt, future::BoxFuture};
use tokio::sync::oneshot;

use super::group_commit::GroupCommit;
use crate::storage::{
    disk::watchdog::Activity,
    error::{During, Error, Result},
    wal::log::LogSync,
};

pub(crate) struct Synced {
    /// The last record that is on disk.
    pub seq: u64,
    pub took: Duration,
}

pub(crate) enum Syncer {
    Threads {
        helper: mpsc::SyncSender<Box<dyn FnOnce() + Send>>,
        group_commit: GroupCommit,
    },
    /// For a writer that runs as an async task. Awaiting this future lets other tasks run, as other threads would
    /// during a real sync.
    Task(fn() -> BoxFuture<'static, ()>),
}

impl Syncer {
    pub fn on_threads() -> Result<Self> {
        let (helper, asked) = mpsc::sync_channel::<Box<dyn FnOnce() + Send>>(1);
        let serve = move || asked.into_iter().for_each(|work| work());
        thread::Builder::new().name("log-sync".into()).spawn(serve).during("start", "the thread for syncs")?;
        Ok(Self::Threads { helper, group_commit: GroupCommit::default() })
    }

    pub fn group_commit(&mut self) -> Option<&mut GroupCommit> {
        if let Self::Threads { group_commit, .. } = self { Some(group_commit) } else { None }
    }

    /// Starts `sync`, if there is one. The watchdog and the timer cover only the sync itself, because the writer's
    /// concurrent work may take longer.
    pub fn start(
        &self,
        sync: Option<LogSync>,
        activity: Arc<Activity>,
        has_quorum_writes: bool,
    ) -> BoxFuture<'static, Result<Option<Synced>>> {
        match self {
            Self::Threads { helper, group_commit } if sync.is_some() && group_commit.overlaps(has_quorum_writes) => {
                let (sender, result) = oneshot::channel();
                helper.send(Box::new(move || drop(sender.send(activity.run(1, || run(sync)))))).ok();
                result.map(|result| result.map_err(|_| Error::Stopped)?).boxed()
            }
            Self::Threads { .. } => async move { activity.run(1, || run(sync)) }.boxed(),
            Self::Task(ready) => {
                let ready = ready();
                Box::pin(async move {
                    let _step = activity.begin(1);
                    ready.await;
                    run(sync)
                })
            }
        }
    }
}

fn run(sync: Option<LogSync>) -> Result<Option<Synced>> {
    let began = Instant::now();
    sync.map(|sync| Ok(Synced { seq: sync()?, took: began.elapsed() })).transpose()
}
