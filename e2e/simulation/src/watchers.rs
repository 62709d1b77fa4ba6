//! Watchers that go from member to member with their cursors, and keep mirrors that must end as the store does.

use std::{cell::RefCell, cmp::Ordering, collections::BTreeMap, rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep, timeout_at};
use understudy_cluster::{
    KeyVersion, Role,
    api::{Consistency, code},
};
use understudy_node::{
    clock::Clock,
    coordinator::watch::{Event, EventBatch, Filter, Request},
    operation::Decision,
};

use crate::{
    chance, checks,
    machine::Node,
    millis, one_of,
    scheduler::{self, Process},
    trace, workload,
    world::World,
};

pub struct Watcher {
    request: Request,
    /// The longest that it stays with one member, stays away, and takes over a batch.
    habits_ms: [u64; 3],
    mirror: BTreeMap<String, KeyVersion>,
    /// From now on it stays connected, and keeps up.
    is_checked: bool,
    is_ready: bool,
}

pub type Watchers = Vec<Rc<RefCell<Watcher>>>;

pub fn start(world: &Rc<World>) -> Watchers {
    let start_one = |_| {
        let (prefix, is_whole_key) = one_of([
            ("", false),
            ("key", false),
            ("key1", false),
            ("key1", true),
            ("register", false),
            ("mixed", false),
        ]);
        // The reads of a linearizable watch could destroy writes at `one` that the ledger expects to find.
        let level = match prefix == "register" && chance(50) {
            true => Consistency::Linearizable,
            false => one_of([Consistency::One, Consistency::Quorum]),
        };
        let request =
            Request { filter: Filter { prefix: prefix.into(), is_whole_key }, cursor: None, initial: true, level };
        let habits_ms = [one_of([300, 3_000, 60_000]), one_of([50, 1_000, 8_000]), one_of([1, 1, 1_500])];
        let watcher = Watcher { request, habits_ms, mirror: BTreeMap::new(), is_checked: false, is_ready: false };
        let watcher = Rc::new(RefCell::new(watcher));
        scheduler::spawn_in(Process::OUTSIDE, run(world.clone(), watcher.clone()));
        watcher
    };
    (0..fastrand::usize(0..4)).map(start_one).collect()
}

async fn run(world: Rc<World>, watcher: Rc<RefCell<Watcher>>) {
    loop {
        let nodes = world.machines.iter().filter(|it| it.view().is_some_and(|view| view.status.role == Role::Active));
        if let Some(node) = fastrand::choice(nodes.flat_map(|machine| machine.node()).collect::<Vec<_>>()) {
            let connected = watcher.clone();
            let outcome = workload::on(node, async move |node| follow(node, &connected).await).await;
            world.require(outcome.unwrap_or(Ok(())));
        }
        watcher.borrow_mut().is_ready = false;
        let away_ms = if watcher.borrow().is_checked { 50 } else { watcher.borrow().habits_ms[1] };
        sleep(millis(10..away_ms)).await;
    }
}

/// One connection.
async fn follow(node: &Node, watcher: &RefCell<Watcher>) -> Result<()> {
    let (request, [stay_ms, _, slowness_ms]) = (watcher.borrow().request.clone(), watcher.borrow().habits_ms);
    let mut watch = match node.coordinator.watches.open(request.clone()).await {
        Ok(watch) => watch,
        Err(error) => {
            ensure!(error.code != code::INVALID_CURSOR, "CursorRefused: {error}");
            return Ok(());
        }
    };
    trace::count("watch_resumed", request.cursor.is_some().into());
    trace::note(format_args!("a watcher of {:?} connects with {:?}", request.filter, watch.cursor()));
    watcher.borrow_mut().request.cursor = Some(watch.cursor().to_text());
    let stay = if watcher.borrow().is_checked { Duration::from_secs(600) } else { millis(0..stay_ms) };
    let (leaves, mut sent) = (Instant::now() + stay, BTreeMap::new());
    while let Ok(Some(EventBatch { events, cursor })) = timeout_at(leaves, watch.next()).await {
        let is_checked = watcher.borrow().is_checked;
        for (index, event) in events.iter().enumerate() {
            // A connection can break within a batch.
            if index > 0 && !is_checked && chance(1) {
                return Ok(());
            }
            watcher.borrow_mut().apply(event, &mut sent)?;
        }
        watcher.borrow_mut().request.cursor = Some(cursor.to_text());
        if !is_checked {
            sleep(millis(0..slowness_ms)).await;
        }
    }
    Ok(())
}

impl Watcher {
    /// `sent` has the last put of each key on this connection.
    fn apply(&mut self, event: &Event, sent: &mut BTreeMap<String, Decision>) -> Result<()> {
        match event {
            Event::Ready => self.is_ready = true,
            Event::Reset(reason) => {
                trace::note(format_args!("a watcher of {:?} is reset: {reason}", self.request.filter));
                ensure!(!(World::current().shape.is_gentle && reason.contains("lost")), "NeedlessReset: {reason}");
                self.is_ready = false;
                self.mirror.clear();
                sent.clear();
            }
            Event::SharedChange(change) => {
                let (key, content) = (&change.key, &change.content);
                trace::note(format_args!("a watcher of {:?} is sent {:?}", self.request.filter, &***change));
                ensure!(self.watches(key), "StrayEvent: {key} for {:?}", self.request.filter);
                if content.value.is_none() {
                    self.mirror.remove(key);
                    return Ok(());
                }
                if let Some(before) = sent.insert(key.clone(), content.clone()) {
                    // A round can replace a value that was never chosen by the one before it, under a later stamp.
                    let may_go_back = key.starts_with("register") || key.starts_with("mixed");
                    let has_risen = match before.stamp.cmp(&content.stamp) {
                        _ if key.starts_with("register") && self.request.level != Consistency::One => {
                            before.version < content.version
                        }
                        Ordering::Less => may_go_back || before.version != content.version,
                        // A wiped member whose clock is behind the GC horizon can give a stamp out again.
                        Ordering::Equal => before.value != content.value || before.expires_at != content.expires_at,
                        Ordering::Greater => false,
                    };
                    ensure!(has_risen, "VersionWentBack: {key} was {before:?}, and then {content:?}");
                }
                self.mirror.insert(key.clone(), content.version);
            }
        }
        Ok(())
    }

    fn watches(&self, key: &str) -> bool {
        let Filter { prefix, is_whole_key } = &self.request.filter;
        key.starts_with(prefix) && (!is_whole_key || key == prefix)
    }
}

/// For a cluster whose replicas agree.
pub async fn check(world: &World, watchers: &Watchers) -> Result<()> {
    watchers.iter().for_each(|watcher| watcher.borrow_mut().is_checked = true);
    let difference = || {
        let now_ms = world.machines[0].clock.now_ms();
        let stored: BTreeMap<_, _> = world.members().into_iter().flat_map(|machine| checks::entries(machine)).collect();
        watchers.iter().find_map(|watcher| {
            let watcher = watcher.borrow();
            let live = stored.values().filter(|entry| watcher.watches(&entry.key) && entry.is_live(now_ms));
            let expected: BTreeMap<_, _> = live.map(|entry| (entry.key.clone(), entry.key_version())).collect();
            let differing =
                expected.keys().chain(watcher.mirror.keys()).find(|key| expected.get(*key) != watcher.mirror.get(*key));
            match differing {
                _ if !watcher.is_ready => Some(format!("the watcher of {:?} is not ready", watcher.request.filter)),
                Some(key) => Some(format!(
                    "{key} is {:?} for {:?}, and {:?} in the store",
                    watcher.mirror.get(key),
                    watcher.request,
                    stored.get(key)
                )),
                None => None,
            }
        })
    };
    checks::wait_for(difference).await.context("WrongMirror")
}
