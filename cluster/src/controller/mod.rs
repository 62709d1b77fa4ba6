//! Runs the planner against ZooKeeper. The operator and `kv-operator standalone` both use this loop.

mod report;
mod znodes;

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
pub use report::{MemberReport, Report};
use serde_json::json;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep},
};

use self::znodes::Znodes;
use crate::{
    LayoutVersion,
    planner::{Event, Inputs, Observer, Plan, plan, plan_failover},
    znode::path,
    zookeeper::{ClientError, CreateMode, Depth, Ensemble, Error, Write, reconnect_delays},
};

/// A missed heartbeat fires no watch, so the loop also wakes this often to check for timeouts.
const TICK: Duration = Duration::from_millis(200);
/// All znodes are read this often, whatever the watch says. Lost events would otherwise look like dead members.
const READS_PER_TIMEOUT: u32 = 4;
const MAX_NOTICES_AT_ONCE: usize = 1024;
/// How long a backup controller waits for the leader to publish a step, since the leader knows more of the cause.
pub const BACKUP_DELAY: Duration = Duration::from_millis(500);

pub struct Controller {
    pub zookeeper: Arc<dyn Ensemble>,
    pub inputs: watch::Receiver<Inputs>,
    /// Changes only when something that a person would notice does.
    pub reports: watch::Sender<Report>,
    /// One for each layout that was written. They are dropped when the channel is full.
    pub events: mpsc::Sender<Event>,
    /// Gives milliseconds since the Unix epoch.
    pub clock: fn() -> u64,
}

impl Controller {
    /// Runs until the sender of `inputs` is dropped. Dropping the future is safe at any point.
    pub async fn run(mut self) {
        let mut delays = reconnect_delays();
        loop {
            let began = Instant::now();
            let Err(error) = self.run_session().await else { return };
            if self.inputs.has_changed().is_err() {
                return;
            }
            let is_news = self.reports.send_if_modified(|report| {
                // The last layout stays in the report: roles do not change while ZooKeeper is away.
                report.connected = false;
                report.zookeeper_error.replace(error.to_string()) != report.zookeeper_error
            });
            if is_news {
                tracing::warn!(%error, root = self.zookeeper.root(), "no ZooKeeper session; retrying");
            }
            if began.elapsed() > self.zookeeper.session_timeout() {
                delays = reconnect_delays();
            }
            sleep(delays.next().unwrap_or(TICK)).await;
        }
    }

    /// Any break in the connection ends the session: the watch is lost, and heartbeats went unseen.
    async fn run_session(&mut self) -> Result<(), Error> {
        let session = self.zookeeper.connect().await?;
        let presence = format!("{}/c-", path::CONTROLLERS);
        session.commit(vec![Write::create(&presence, &json!({}), CreateMode::EphemeralSequential)]).await?;
        let mut notices = session.watch("/", Depth::Subtree).await?.ready_chunks(MAX_NOTICES_AT_ONCE);
        let mut znodes = Znodes::read(session).await?;
        let (mut observer, connected_at) = (Observer::default(), Instant::now());
        let mut last_turn = connected_at;
        let mut left_to_leader: Option<(LayoutVersion, Instant)> = None;
        loop {
            let inputs = self.inputs.borrow_and_update().clone();
            let timeout = inputs.spec.heartbeat_timeout;
            if znodes.read_at.elapsed() >= timeout / READS_PER_TIMEOUT {
                znodes.reread().await?;
            }
            if last_turn.elapsed() > TICK + timeout / 2 {
                observer.note_stall(&znodes.seen, connected_at.elapsed());
            }
            last_turn = Instant::now();
            let view = observer.view(&znodes.seen, &inputs, connected_at.elapsed(), (self.clock)());
            let plan = if inputs.is_backup { plan_failover(&inputs.spec, &view) } else { plan(&inputs.spec, &view) };
            send_if_changed(&self.reports, Report::new(&inputs, &view, &plan));

            left_to_leader = match &plan {
                Plan::Publish(step) if inputs.is_backup => {
                    let version = step.layout.version;
                    left_to_leader.filter(|(left, _)| *left == version).or(Some((version, last_turn)))
                }
                _ => None,
            };
            let is_due = left_to_leader.is_none_or(|(_, since)| since.elapsed() >= BACKUP_DELAY);
            if is_due && matches!(plan, Plan::Publish(_) | Plan::Refuse { .. }) {
                self.carry_out(plan, &znodes).await?;
                znodes.reread().await?;
                continue;
            }
            tokio::select! {
                biased;
                changed = self.inputs.changed() => if changed.is_err() { return Ok(()) },
                notices = notices.next() => znodes.follow(&notices.ok_or(ClientError::ConnectionLoss)?).await?,
                () = sleep(TICK) => {}
            }
        }
    }

    async fn carry_out(&self, plan: Plan, znodes: &Znodes) -> Result<(), Error> {
        match (znodes.write(&plan).await, plan) {
            (Ok(()), Plan::Publish(step)) => {
                let (Event { kind, message }, root) = (&step.event, self.zookeeper.root());
                tracing::info!(event = ?kind, layout_version = %step.layout.version, root, "{message}");
                self.events.try_send(step.event).ok();
            }
            (Ok(()), _) => {}
            (Err(error), _) if error.is_passing() => sleep(TICK / 10).await,
            (Err(error), _) => return Err(error),
        }
        Ok(())
    }
}

/// Wakes the receivers only for a new value, and returns whether it was one.
pub fn send_if_changed<T: PartialEq>(sender: &watch::Sender<T>, value: T) -> bool {
    sender.send_if_modified(|last| std::mem::replace(last, value) != *last)
}
