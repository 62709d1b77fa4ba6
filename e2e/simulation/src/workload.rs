//! Clients that put, delete, get and list through any node that would take their requests.

use std::{cell::Cell, rc::Rc, time::Duration};

use anyhow::{Result, ensure};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use understudy_cluster::{
    Role, Value,
    api::{ApiError, Consistency, code},
};
use understudy_e2e::history::{Outcome, ReadLevel};
use understudy_node::{
    coordinator::{Range, Write},
    storage::Durability,
};

use crate::{
    chance, checks,
    ledger::ClientWrite,
    linearizable,
    machine::Node,
    millis, one_of,
    scheduler::{self, Process},
    trace,
    world::World,
};

const MAX_PAUSE_MS: u64 = 100;
/// A member that was just demoted still forwards requests.
const DRAIN_PERIOD: Duration = Duration::from_secs(2);
/// Several times what the node's own limits add up to.
const MAX_REQUEST_TIME: Duration = Duration::from_secs(60);
const BURST_WRITES: usize = 300;
const PREFIX: &str = "key";

pub struct Clients {
    world: Rc<World>,
    is_stopped: Cell<bool>,
    in_flight: Cell<usize>,
    values_put: Cell<u64>,
}

pub fn keys(world: &World) -> impl Iterator<Item = String> {
    (0..world.shape.keys).map(|index| format!("{PREFIX}{index}"))
}

/// Requests do not wait for each other, so a node that hangs holds up nobody else's.
pub fn start(world: &Rc<World>) -> Rc<Clients> {
    let (is_stopped, in_flight, values_put) = Default::default();
    let clients = Rc::new(Clients { world: world.clone(), is_stopped, in_flight, values_put });
    let this = clients.clone();
    scheduler::spawn_in(Process::OUTSIDE, async move {
        while !this.is_stopped.get() {
            let nodes: Vec<_> = this.world.machines.iter().flat_map(|it| it.node()).filter(|it| serves(it)).collect();
            if let Some(node) = fastrand::choice(&nodes) {
                this.send(this.clone().request(node.clone()));
            }
            if chance(this.world.shape.linearizable_percent) {
                this.send_linearizable(&nodes);
            }
            sleep(millis(1..MAX_PAUSE_MS)).await;
        }
    });
    clients
}

fn serves(node: &Node) -> bool {
    let replica = node.replica();
    replica.view().is_some_and(|view| view.status.role == Role::Active || node.coordinator.is_stranded(&view))
        || replica.state.demoted_at().is_some_and(|at| at.elapsed() < DRAIN_PERIOD)
}

pub fn touch_disk(node: Rc<Node>) {
    scheduler::spawn_in(
        node.process,
        async move { drop(node.replica().store.apply(Vec::new(), Durability::Synced).await) },
    );
}

impl Clients {
    pub async fn finish(&self) -> Result<()> {
        self.is_stopped.set(true);
        let deadline = Instant::now() + MAX_REQUEST_TIME;
        while self.in_flight.get() > 0 {
            ensure!(Instant::now() < deadline, "a request was never answered");
            sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    fn send(self: &Rc<Self>, request: impl Future<Output = ()> + 'static) {
        let this = self.clone();
        this.in_flight.update(|count| count + 1);
        scheduler::spawn_in(Process::OUTSIDE, async move {
            request.await;
            this.in_flight.update(|count| count - 1);
        });
    }

    /// Often several for one key at once, so that they share rounds, or meet in them.
    fn send_linearizable(self: &Rc<Self>, nodes: &[Rc<Node>]) {
        let is_mixed = chance(40);
        let key = if is_mixed {
            fastrand::choice(linearizable::mixed_keys())
        } else {
            fastrand::choice(linearizable::registers())
        };
        for _ in 0..one_of([1, 1, 1, 2, 4]) {
            let (world, Some(node), Some(key)) = (self.world.clone(), fastrand::choice(nodes).cloned(), key.clone())
            else {
                return;
            };
            self.send(async move {
                sleep(world.latency() - Duration::from_millis(1)).await;
                match is_mixed {
                    true => world.linearizable.use_mixed_key(&world, node, key).await,
                    false => world.linearizable.use_register(&world, node, key).await,
                }
            });
        }
    }

    async fn request(self: Rc<Self>, node: Rc<Node>) {
        let level = fastrand::choice(self.world.shape.levels).copied().unwrap_or(Consistency::Quorum);
        let mut keys: Vec<_> = (0..if chance(15) { 4 } else { 1 }).map(|_| self.any_key()).collect();
        keys.sort();
        keys.dedup();
        match fastrand::u32(..100) {
            0 => self.list(node, level).await,
            1..4 => self.put_expiring(node, level).await,
            4..50 => self.write(node, keys, level).await,
            _ => drop(read(&self.world, node, keys, level, ReadLevel::At(level)).await),
        }
    }

    /// Some keys are busy, and others lie still for long enough that a lost write or a revived key shows.
    fn any_key(&self) -> String {
        let among = fastrand::usize(1..=self.world.shape.keys);
        format!("{PREFIX}{}", fastrand::usize(..among))
    }

    async fn write(&self, node: Rc<Node>, keys: Vec<String>, level: Consistency) {
        let ask = |key| {
            self.values_put.update(|count| count + 1);
            ClientWrite { key, value: chance(70).then(|| self.values_put.get().to_string()), level }
        };
        let asks: Vec<_> = keys.into_iter().map(ask).collect();
        let writes = asks.iter().map(|ask| put(&ask.key, ask.value.clone(), None)).collect();
        let start = self.world.ledger.borrow().start(&self.world);
        let results = on(node, async move |node| node.coordinator.write_all(writes, level.plain()).await).await;
        let mut results = results.into_iter().flatten();
        for ask in asks {
            let answer = match results.next() {
                Some(Ok(written)) => Ok(written.stamp),
                Some(Err(error)) if applied_nothing(&error) => Err(Outcome::Refused),
                _ => Err(Outcome::Unknown),
            };
            if let Some(stamp) = answer.as_ref().ok().filter(|_| level != Consistency::One) {
                self.world.require(checks::check_no_quorum_lacks(&self.world, &ask.key, stamp));
            }
            self.world.ledger.borrow_mut().note_write(&self.world, start, ask, answer);
        }
    }

    /// These are not in the history. They must be gone from every replica in the end.
    async fn put_expiring(&self, node: Rc<Node>, level: Consistency) {
        let expires_at = node.replica().cluster_time_ms() + fastrand::u64(..2_000);
        let write = put(&format!("lease{}", fastrand::u8(..4)), Some("held".into()), Some(expires_at));
        // A burst makes the long stretch of log that a follower treats differently.
        let writes = vec![write; if chance(10) { BURST_WRITES } else { 1 }];
        on(node, async move |node| node.coordinator.write_all(writes, level.plain()).await).await;
    }

    /// A listing counts as a read of every key.
    async fn list(&self, node: Rc<Node>, level: Consistency) {
        let (world, limit) = (&self.world, fastrand::usize(4..40));
        let start = world.ledger.borrow().start_read(world, &node);
        let listing = on(node, async move |node| {
            let (mut entries, mut after) = (Vec::new(), None);
            loop {
                let range = Range { prefix: PREFIX.into(), after, limit, whole_entries: true };
                let page = node.coordinator.list(range, level.plain()).await.ok()?;
                entries.extend(page.entries);
                let Some(next) = page.next else { return Some(entries) };
                after = Some(next);
            }
        });
        let Some(entries) = listing.await.flatten() else { return };
        trace::count("listed", 1);
        for key in keys(world) {
            let entry = entries.iter().find(|entry| entry.key == key && entry.value.is_some());
            world.ledger.borrow_mut().note_read(world, start, &key, ReadLevel::At(level), entry);
        }
    }
}

/// False unless every key was answered.
pub async fn read(world: &World, node: Rc<Node>, keys: Vec<String>, level: Consistency, as_level: ReadLevel) -> bool {
    let (start, asked) = (world.ledger.borrow().start_read(world, &node), keys.clone());
    let read = async move |node: &Node| match &asked[..] {
        [key] => vec![node.coordinator.read_key(key, level.plain()).await],
        _ => node.coordinator.read(asked, level.plain(), None).await,
    };
    let results = on(node, read).await.unwrap_or_default();
    let answers: Vec<_> = keys.iter().zip(results).filter_map(|(key, result)| Some((key, result.ok()?))).collect();
    for (key, entry) in &answers {
        world.ledger.borrow_mut().note_read(world, start, key, as_level, entry.as_ref());
    }
    answers.len() == keys.len()
}

fn put(key: &str, value: Option<String>, expires_at: Option<u64>) -> Write {
    Write::new(key.into(), value.map(|text| Value::Raw(text.into())), expires_at)
}

/// The codes of which the API says so.
pub fn applied_nothing(error: &ApiError) -> bool {
    [code::UNAVAILABLE, code::OVERLOADED].contains(&error.code.as_str())
}

/// Runs a request in the node's process. `None` if that died first, or no longer listens.
pub async fn on<T: 'static>(node: Rc<Node>, request: impl AsyncFnOnce(&Node) -> T + 'static) -> Option<T> {
    let (sender, answer) = oneshot::channel();
    if !node.has_ended.get() && !node.requests.is_closed() {
        let in_hand = node.requests.token();
        scheduler::spawn_in(node.process, async move {
            let _in_hand = in_hand;
            sender.send(request(&node).await).ok();
        });
    } else {
        drop(sender);
    }
    answer.await.ok()
}
