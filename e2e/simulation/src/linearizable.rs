//! Clients that make linearizable requests.
//!
//! The *registers* get no other writes, and their history must be linearizable, with the values that quorum reads return.
//! The *mixed* keys get plain writes too, and are held to what the quorum level promises.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    time::Duration,
};

use anyhow::{Result, anyhow, bail, ensure};
use understudy_cluster::{
    Entry, KeyVersion, Value,
    api::{ApiError, Condition, Consistency, PlainLevel, code},
};
use understudy_e2e::history::{
    Outcome, ReadLevel,
    register::{self, Answer},
};
use understudy_node::{
    coordinator::Write,
    operation::{Action, Decision, Expiry, Operation, OperationResult},
};

use crate::{
    chance, checks,
    ledger::ClientWrite,
    machine::Node,
    trace,
    workload::{self, applied_nothing, on},
    world::World,
};

const REGISTERS: usize = 3;
const MIXED_KEYS: usize = 4;
/// Apart by more than all of a run's increments, so that a value shows which put it came from.
const VALUE_STEP: i64 = 1_000_000;

type Step = (Option<Condition>, register::Action);

#[derive(Default)]
pub struct Clients {
    history: RefCell<Vec<register::Operation>>,
    last_seen: RefCell<BTreeMap<String, KeyVersion>>,
    values_put: Cell<i64>,
}

pub fn registers() -> impl ExactSizeIterator<Item = String> {
    (0..REGISTERS).map(|index| format!("register{index}"))
}

pub fn mixed_keys() -> impl ExactSizeIterator<Item = String> {
    (0..MIXED_KEYS).map(|index| format!("mixed{index}"))
}

/// `None` if the node died first.
async fn execute(node: Rc<Node>, key: &str, action: Action) -> Option<OperationResult> {
    let operation = Operation { key: key.into(), condition: None, action, asks_every_owner: chance(20) };
    on(node, async move |node| node.coordinator.linearizable.execute(operation).await).await
}

fn now() -> Duration {
    Duration::from_millis(trace::elapsed_ms())
}

fn json(number: i64) -> Option<Value> {
    Some(Value::Json(number.to_string().into()))
}

impl Clients {
    fn new_value(&self) -> i64 {
        self.values_put.update(|value| value + VALUE_STEP);
        self.values_put.get()
    }

    pub async fn use_register(&self, world: &World, node: Rc<Node>, key: String) {
        if chance(15) {
            return self.read_at_quorum(node, key).await;
        }
        let count = if chance(10) { fastrand::usize(2..=3) } else { 1 };
        self.record_all(world, node, &key, (0..count).map(|_| self.any_step(&key)).collect()).await;
    }

    fn any_step(&self, key: &str) -> Step {
        use register::Action::{Delete, Get, Increment, Put};
        let known = self.last_seen.borrow().get(key).copied().map(Condition::Version);
        let put = Put { value: self.new_value(), expires: chance(15) };
        match fastrand::u32(..100) {
            0..35 => (None, Get),
            35..60 => (None, Increment),
            60..75 => (known, put),
            75..83 => (Some(Condition::Absent), put),
            83..90 => (chance(50).then_some(Condition::Present), put),
            _ => (known.filter(|_| chance(50)), Delete),
        }
    }

    /// A 404 is left out, since the reader's own clock decides whether a value has expired.
    pub async fn read_at_quorum(&self, node: Rc<Node>, key: String) {
        let (began, asked) = (now(), key.clone());
        let read = on(node, async move |node| node.coordinator.read_key(&asked, PlainLevel::Quorum).await).await;
        let Some(Ok(Some(entry))) = read else { return };
        let value = entry.value.as_ref().and_then(|value| serde_json::from_slice(value.bytes()).ok());
        let (action, answer) = (register::Action::Get, Answer::Saw { version: entry.key_version(), value });
        let operation = register::Operation { key, condition: None, action, began, ended: now(), answer };
        trace::note(format_args!("at quorum: {operation:?}"));
        self.history.borrow_mut().push(operation);
    }

    /// False unless it was answered.
    pub async fn record(
        &self,
        world: &World,
        node: Rc<Node>,
        key: String,
        condition: Option<Condition>,
        action: register::Action,
    ) -> bool {
        self.record_all(world, node, &key, vec![(condition, action)]).await
    }

    /// Several steps are sent as one sequence, as those of a batch are.
    async fn record_all(&self, world: &World, node: Rc<Node>, key: &str, steps: Vec<Step>) -> bool {
        let (began, asks_every_owner) = (now(), chance(20));
        let operation = |&(condition, action): &Step| {
            let action = match action {
                register::Action::Get => Action::Get,
                register::Action::Put { value, expires } => {
                    Action::Write(json(value), expires.then(|| Expiry::AfterMillis(fastrand::u64(1..1_000))))
                }
                register::Action::Delete => Action::Write(None, None),
                register::Action::Increment => Action::Increment(1, None),
            };
            Operation { key: key.into(), condition, action, asks_every_owner }
        };
        let operations = steps.iter().map(operation).collect();
        let results = on(node, async move |node| node.coordinator.linearizable.execute_all(operations).await).await;
        let versions = Vec::from_iter(results.iter().flatten().flatten().map(|decision| decision.version));
        world.require(if versions.is_sorted() { Ok(()) } else { Err(anyhow!("SequenceReordered: {versions:?}")) });
        trace::count("sequence_answered", (versions.len() > 1).into());
        let mut results = results.into_iter().flatten();
        steps.into_iter().filter(|step| !self.note(world, key.into(), *step, began, results.next())).count() == 0
    }

    /// `result` is `None` if the node died first. False unless it was answered.
    fn note(&self, world: &World, key: String, step: Step, began: Duration, result: Option<OperationResult>) -> bool {
        let (condition, action) = step;
        let is_read = action == register::Action::Get;
        let answer = match result {
            Some(Ok(Decision { stamp, version, value, .. })) => {
                let value = value.and_then(|value| serde_json::from_slice(value.bytes()).ok());
                if is_read {
                    Answer::Saw { version, value }
                } else {
                    world.require(checks::check_no_quorum_lacks(world, &key, &stamp));
                    Answer::Written { version, sum: value }
                }
            }
            Some(Err(error)) if [code::NOT_FOUND, code::CONDITION_FAILED].contains(&error.code.as_str()) => {
                error.version.map_or(Answer::SawNothing, |version| Answer::Saw { version, value: None })
            }
            Some(Err(error)) => {
                world.require(check_error(world, &error));
                if error.code != code::OUTCOME_UNKNOWN {
                    trace::note(format_args!("{key} {action:?} from {began:?}: {error}"));
                    return false;
                }
                Answer::Unknown
            }
            None if is_read => return false,
            None => Answer::Unknown,
        };
        if let Answer::Saw { version, .. } | Answer::Written { version, .. } = answer {
            self.last_seen.borrow_mut().insert(key.clone(), version);
        }
        trace::count(if answer == Answer::Unknown { "linearizable_unknown" } else { "linearizable_answered" }, 1);
        let operation = register::Operation { key, condition, action, began, ended: now(), answer };
        trace::note(format_args!("{operation:?}"));
        self.history.borrow_mut().push(operation);
        answer != Answer::Unknown
    }

    pub async fn use_mixed_key(&self, world: &World, node: Rc<Node>, key: String) {
        if chance(20) {
            let level = Consistency::Quorum;
            workload::read(world, node, vec![key], level, ReadLevel::At(level)).await;
            return;
        }
        let start = world.ledger.borrow().start(world);
        if chance(60) {
            let read = execute(node, &key, Action::Get).await;
            let entry = match read {
                Some(Ok(Decision { stamp, value, expires_at, .. })) => {
                    Some(Entry { key: key.clone(), stamp, value, expires_at, lineage: None })
                }
                Some(Err(error)) if error.code == code::NOT_FOUND => None,
                _ => return,
            };
            let level = ReadLevel::At(Consistency::Quorum);
            return world.ledger.borrow_mut().note_read(world, start, &key, level, entry.as_ref());
        }
        let number = chance(55).then(|| self.new_value());
        let (value, level) = (number.and_then(json), if chance(15) { Consistency::One } else { Consistency::Quorum });
        let written = if level == Consistency::Quorum && chance(20) {
            execute(node, &key, Action::Write(value, None)).await.map(|it| it.map(|decision| decision.stamp))
        } else {
            let write = Write::new(key.clone(), value, None);
            on(node, async move |node| node.coordinator.write(write, level.plain()).await.map(|it| it.stamp)).await
        };
        let answer = match written {
            // A write at `one` can be lost to any linearizable request.
            Some(Ok(stamp)) if level == Consistency::Quorum => Ok(stamp),
            Some(Err(error)) if applied_nothing(&error) => Err(Outcome::Refused),
            _ => Err(Outcome::Unknown),
        };
        let write = ClientWrite { key, value: number.map(|number| number.to_string()), level };
        world.ledger.borrow_mut().note_write(world, start, write, answer);
    }

    pub fn check(&self) -> Result<()> {
        let history = self.history.borrow();
        match registers().find_map(|key| register::unexplained(&history, &key)) {
            Some(operation) => bail!("NotLinearizable: no order explains {operation:?}"),
            None => Ok(()),
        }
    }
}

/// Contention, a rescale and a switchover leave no outcome unknown.
fn check_error(world: &World, error: &ApiError) -> Result<()> {
    ensure!(!(world.shape.is_gentle && error.code == code::OUTCOME_UNKNOWN), "NeedlessUnknown: {error}");
    Ok(())
}
