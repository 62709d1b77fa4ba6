//! Runs every task of every simulated process on one thread, in an order that only the seed decides.
//!
//! Tokio supplies the timers and nothing else. Its channels wake their waiters in a random order of their own, so woken
//! tasks go into a sorted set here, and the next is drawn from that.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use anyhow::{Result, anyhow};
use futures::future::{BoxFuture, LocalBoxFuture};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{chance, millis};

/// More steps than this without the clock moving is a loop that would spin a real processor.
const MAX_STEPS_AT_ONE_INSTANT: u32 = 200_000;

/// One run of a node. Its tasks freeze and die together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process(usize);

impl Process {
    /// The simulation's own tasks, which no fault touches.
    pub const OUTSIDE: Process = Process(0);
}

struct Task {
    process: Process,
    future: LocalBoxFuture<'static, ()>,
    waker: Waker,
    stalled_until: Option<Instant>,
}

#[derive(Default)]
struct Scheduler {
    tasks: BTreeMap<u64, Task>,
    spawned: u64,
    woken: Arc<Mutex<Woken>>,
    /// Woken, but stalled or frozen until then.
    held: BTreeSet<(Instant, u64)>,
    frozen_until: BTreeMap<Process, Instant>,
    disk_hung_until: BTreeMap<Process, Instant>,
    names: Vec<String>,
    running: Process,
    stalls_per_thousand: u32,
    outcome: Option<Result<()>>,
}

#[derive(Default)]
struct Woken {
    tasks: BTreeSet<u64>,
    runtime: Option<Waker>,
}

struct TaskWaker(u64, Arc<Mutex<Woken>>);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        let mut woken = self.1.lock();
        woken.tasks.insert(self.0);
        woken.runtime.take().into_iter().for_each(Waker::wake);
    }
}

thread_local! {
    static SCHEDULER: RefCell<Scheduler> = RefCell::default();
}

/// Runs until `main` ends, or a check given to [`fail_unless`] fails.
pub async fn run(stalls_per_thousand: u32, main: impl Future<Output = Result<()>> + 'static) -> Result<()> {
    SCHEDULER.set(Scheduler { stalls_per_thousand, names: vec![String::new()], ..Scheduler::default() });
    let _clear = ClearTasks;
    spawn_in(Process::OUTSIDE, async { finish(main.await) });
    let mut alarm = pin!(sleep(Duration::ZERO));
    let steps = poll_fn(|context| {
        let now = Instant::now();
        for _ in 0..MAX_STEPS_AT_ONE_INSTANT {
            if let Some(outcome) = SCHEDULER.with_borrow_mut(|it| it.outcome.take()) {
                return Poll::Ready(outcome);
            }
            if step(now) {
                continue;
            }
            let (woken, release) = SCHEDULER.with_borrow(|it| (it.woken.clone(), it.held.first().copied()));
            woken.lock().runtime = Some(context.waker().clone());
            let Some((release, _)) = release else { return Poll::Pending };
            alarm.as_mut().reset(release);
            if alarm.as_mut().poll(context).is_pending() {
                return Poll::Pending;
            }
        }
        Poll::Ready(Err(anyhow!("tasks keep each other busy, and time stands still")))
    });
    tokio::task::unconstrained(steps).await
}

/// Polls one task. False if none can run.
fn step(now: Instant) -> bool {
    let Some((id, mut task)) = SCHEDULER.with_borrow_mut(|it| it.take_next(now)) else { return false };
    if task.future.as_mut().poll(&mut Context::from_waker(&task.waker)).is_pending() {
        SCHEDULER.with_borrow_mut(|it| it.tasks.insert(id, task));
    }
    true
}

impl Scheduler {
    fn take_next(&mut self, now: Instant) -> Option<(u64, Task)> {
        let mut woken = self.woken.lock();
        while self.held.first().is_some_and(|(until, _)| *until <= now) {
            woken.tasks.extend(self.held.pop_first().map(|(_, id)| id));
        }
        loop {
            let id = fastrand::choice(&woken.tasks).copied()?;
            woken.tasks.remove(&id);
            let Some(task) = self.tasks.get_mut(&id) else { continue };
            // A stall stands for a slow disk, or a thread that has lost its processor.
            if task.process != Process::OUTSIDE && fastrand::u32(..1000) < self.stalls_per_thousand {
                task.stalled_until = Some(now + if chance(5) { millis(50..600) } else { millis(1..20) });
            }
            match task.stalled_until.max(self.frozen_until.get(&task.process).copied()) {
                Some(until) if until > now => self.held.insert((until, id)),
                _ => {
                    self.running = task.process;
                    return self.tasks.remove_entry(&id);
                }
            };
        }
    }
}

/// Drops the tasks while the runtime is still there, after a panic too.
struct ClearTasks;

impl Drop for ClearTasks {
    fn drop(&mut self) {
        drop(SCHEDULER.with_borrow_mut(|it| std::mem::take(&mut it.tasks)));
    }
}

fn finish(outcome: Result<()>) {
    SCHEDULER.with_borrow_mut(|it| it.outcome = it.outcome.take().or(Some(outcome)));
}

/// Ends the run, if `check` failed.
pub fn fail_unless(check: Result<()>) {
    if check.is_err() {
        finish(check);
    }
}

pub fn spawn_in(process: Process, future: impl Future<Output = ()> + 'static) {
    SCHEDULER.with_borrow_mut(|it| {
        it.spawned += 1;
        let waker = Arc::new(TaskWaker(it.spawned, it.woken.clone())).into();
        it.tasks.insert(it.spawned, Task { process, future: Box::pin(future), waker, stalled_until: None });
        it.woken.lock().tasks.insert(it.spawned);
    });
}

/// What the node's code spawns with: the task joins the process that is running.
pub fn spawn(future: BoxFuture<'static, ()>) {
    spawn_in(SCHEDULER.with_borrow(|it| it.running), future);
}

/// Runs `start` as the first step of a new process.
pub fn launch<T>(name: &str, start: impl FnOnce(Process) -> T) -> T {
    let (process, parent) = SCHEDULER.with_borrow_mut(|it| {
        let process = Process(it.names.len());
        it.names.push(name.into());
        (process, std::mem::replace(&mut it.running, process))
    });
    let started = start(process);
    SCHEDULER.with_borrow_mut(|it| it.running = parent);
    started
}

/// Not to be called by one of the process's own tasks.
pub fn kill(process: Process) {
    let tasks: Vec<_> =
        SCHEDULER.with_borrow_mut(|it| it.tasks.extract_if(.., |_, task| task.process == process).collect());
    drop(tasks);
}

pub fn freeze(process: Process, until: Instant) {
    SCHEDULER.with_borrow_mut(|it| it.frozen_until.insert(process, until));
}

pub fn hang_disk(process: Process, until: Instant) {
    SCHEDULER.with_borrow_mut(|it| it.disk_hung_until.insert(process, until));
}

/// What the node's code awaits before it touches its disk.
pub fn disk_ready() -> BoxFuture<'static, ()> {
    Box::pin(async {
        let hung_until = || SCHEDULER.with_borrow(|it| it.disk_hung_until.get(&it.running).copied());
        while let Some(until) = hung_until().filter(|until| *until > Instant::now()) {
            sleep_until(until).await;
        }
    })
}

pub fn running_name() -> String {
    SCHEDULER.with_borrow(|it| it.names.get(it.running.0).cloned().unwrap_or_default())
}
