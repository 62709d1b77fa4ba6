//! Sends a workload through sessions.

use std::{
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout_at},
};
use understudy_cluster::api::MAX_BATCH_OPERATIONS;

use super::{Data, Fault, Order, Report, Session, keys::Chooser, report::Tally, schedule::Schedule};

/// Keeps a client from spinning on a port that refuses it.
const PAUSE_AFTER_FAULT: Duration = Duration::from_millis(10);
const FILL_BATCH_BYTES: usize = 1 << 20;
const FILL_ATTEMPTS: u32 = 5;
const FILL_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Workload {
    pub data: Data,
    pub order: Order,
    /// The other requests are writes.
    pub read_percent: u8,
    pub keys_per_write: usize,
    /// Requests a second in all. Without it, each session sends as soon as it has its answer.
    pub rate: Option<NonZeroU32>,
    /// The run ends after this many, if not before.
    pub requests: u64,
    /// For each request, from when it was due.
    pub timeout: Duration,
}

struct Shared {
    workload: Workload,
    chooser: Chooser,
    schedule: Arc<Schedule>,
    tally: Mutex<Tally>,
}

/// Runs until `end` is ready, and then waits for what is due or in flight. Fails only if a session cannot connect.
pub async fn run(
    mut sessions: Vec<impl Session>,
    workload: &Workload,
    end: impl Future<Output = ()>,
) -> Result<Report, Fault> {
    by(Instant::now() + workload.timeout, try_join_all(sessions.iter_mut().map(Session::open))).await?;
    let chooser = Chooser::new(workload.order, workload.data.keys());
    let (schedule, running) = Schedule::start(workload.rate, workload.requests, sessions.len());
    let shared = Arc::new(Shared { workload: workload.clone(), chooser, schedule, tally: Tally::new().into() });
    let clients: JoinSet<()> = sessions.into_iter().map(|session| drive(session, shared.clone())).collect();
    let mut finished = std::pin::pin!(clients.join_all());
    tokio::select! {
        _ = &mut finished => {}
        () = end => {
            drop(running);
            finished.await;
        }
    }
    Ok(shared.tally.lock().report(shared.schedule.began.elapsed()))
}

async fn drive(mut session: impl Session, shared: Arc<Shared>) {
    let Shared { workload, chooser, schedule, tally } = &*shared;
    let (mut random, mut keys) = (fastrand::Rng::new(), Vec::new());
    while let Some((turn, due)) = schedule.next().await {
        let deadline = Instant::from_std(due) + workload.timeout;
        keys.clear();
        let is_read = random.u8(..100) < workload.read_percent;
        let count = if is_read { 1 } else { workload.keys_per_write as u64 };
        keys.extend((0..count).map(|index| chooser.choose(turn * count + index, &mut random)));
        // A backlog that has outlived the timeout is failed unsent, so that an overloaded run still ends.
        let is_overdue = workload.rate.is_some() && Instant::now() >= deadline;
        let outcome = match is_read {
            _ if is_overdue => Err(Fault::new("the rate is more than the connections can carry")),
            true => by(deadline, session.read(&workload.data, keys[0])).await,
            false => by(deadline, session.write(&workload.data, &keys)).await,
        };
        let pauses = outcome.is_err() && workload.rate.is_none();
        let (reads, writes) = if is_read { (1, 0) } else { (0, keys.len()) };
        tally.lock().record(reads, writes, outcome, due.elapsed());
        if pauses {
            sleep(PAUSE_AFTER_FAULT).await;
        }
    }
}

/// Stores every key, in batches. One that fails is sent again, which is harmless since its values never change.
pub async fn fill(sessions: Vec<impl Session>, data: &Data, timeout: Duration) -> Result<(), Fault> {
    let size = (FILL_BATCH_BYTES / data.value_bytes().max(1)).clamp(1, MAX_BATCH_OPERATIONS) as u64;
    let next = &AtomicU64::new(0);
    let fillers = sessions.into_iter().map(|mut session| async move {
        loop {
            let first = next.fetch_add(size, Relaxed);
            let keys: Vec<_> = (first..data.keys().min(first + size)).collect();
            if keys.is_empty() {
                return Ok(());
            }
            for attempt in 1.. {
                match by(Instant::now() + timeout, session.write(data, &keys)).await {
                    Ok(()) => break,
                    Err(fault) if attempt == FILL_ATTEMPTS => return Err(fault),
                    Err(_) => sleep(FILL_PAUSE * attempt).await,
                }
            }
        }
    });
    try_join_all(fillers).await.map(drop)
}

async fn by<T>(deadline: Instant, request: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    timeout_at(deadline, request).await.unwrap_or_else(|_| Err(Fault::new("no answer in time")))
}
