//! Runs the planner against ZooKeeper. The operator and `kv-operator standalone` both use this loop.

mod report;
mod znodes;

use std::{collections::BTreeMap, time::Duration};

pub use report::{MemberReport, Report};
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep},
};
use zookeeper_client::{AddWatchMode, EventType};

use self::znodes::Znodes;
use crate::{
    MemberId,
    layout::Reason,
    planner::{Event, Observer, Plan, Spec, plan},
    process::unix_millis,
    zookeeper::{Config, Error, Session, reconnect_delays},
};

/// Changes arrive by watch. Only silence has no event, so the loop also wakes this often to time heartbeats.
const TICK: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inputs {
    pub spec: Spec,
    /// Members whose pod is being deleted (`PodDeleted`) or whose container has exited (`ContainerExited`).
    pub pod_faults: BTreeMap<MemberId, Reason>,
}

pub struct Controller {
    pub zookeeper: Config,
    pub inputs: watch::Receiver<Inputs>,
    /// Changes only when something that a person would notice does.
    pub reports: watch::Sender<Report>,
    /// One for each layout that was written. They are dropped when the channel is full.
    pub events: mpsc::Sender<Event>,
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
            let first = self.reports.send_if_modified(|report| {
                // The last layout stays in the report: roles do not change while ZooKeeper is away.
                let unchanged = report.zookeeper_error.is_some();
                report.connected = false;
                report.zookeeper_error.get_or_insert_with(|| error.to_string());
                !unchanged
            });
            if first {
                tracing::warn!(%error, root = self.zookeeper.root, "no ZooKeeper session; retrying");
            }
            if began.elapsed() > self.zookeeper.session_timeout {
                delays = reconnect_delays();
            }
            sleep(delays.next().unwrap_or(TICK)).await;
        }
    }

    /// Any break in the connection ends the session: watches may have missed events, and heartbeats went unseen.
    async fn run_session(&mut self) -> Result<(), Error> {
        let session = Session::connect(&self.zookeeper).await?;
        let mut watcher = session.client.watch("/", AddWatchMode::PersistentRecursive).await?;
        let mut znodes = Znodes::read(session).await?;
        let mut observer = Observer::default();
        let mut connected_at = Instant::now();
        let mut last_turn = connected_at;
        loop {
            let inputs = self.inputs.borrow_and_update().clone();
            let timeout = inputs.spec.heartbeat_timeout;
            if last_turn.elapsed() > TICK + timeout / 2 {
                // The controller or ZooKeeper stalled, so the silence that was measured is not the members'.
                (observer, connected_at) = (Observer::default(), Instant::now());
            }
            last_turn = Instant::now();
            let view = observer.view(&znodes.seen, &inputs.pod_faults, timeout, connected_at.elapsed(), unix_millis());
            let plan = plan(&inputs.spec, &view);
            send_if_changed(&self.reports, Report::new(&inputs.spec, &view, &plan));

            if matches!(plan, Plan::Publish(_) | Plan::Refuse { .. }) {
                match (znodes.write(&plan).await, plan) {
                    (Ok(()), Plan::Publish(step)) => {
                        let Event { kind, message } = &step.event;
                        let root = &self.zookeeper.root;
                        tracing::info!(event = ?kind, layout_version = %step.layout.version, root, "{message}");
                        self.events.try_send(step.event).ok();
                    }
                    (Ok(()), _) => {}
                    (Err(error), _) if error.is_passing() => sleep(TICK / 10).await,
                    (Err(error), _) => return Err(error),
                }
                znodes.reread().await?;
                continue;
            }
            tokio::select! {
                event = watcher.changed() => match event.event_type {
                    EventType::Session => return Err(zookeeper_client::Error::ConnectionLoss.into()),
                    _ => znodes.refresh(&event.path).await?,
                },
                changed = self.inputs.changed() => if changed.is_err() { return Ok(()) },
                () = sleep(TICK) => {}
            }
        }
    }
}

/// Wakes the receivers only for a new value, and returns whether it was one.
pub fn send_if_changed<T: PartialEq>(sender: &watch::Sender<T>, value: T) -> bool {
    sender.send_if_modified(|last| std::mem::replace(last, value) != *last)
}
