//! Applies the operations of a round to the entry that it found, so that each takes effect at most once.
//!
//! An accept that seemed to fail may still be chosen, when another round builds on it. So the next round looks for it in
//! the lineage of the entry that it finds, and returns that attempt's outcomes instead of applying anything again.

use std::sync::Arc;

use understudy_cluster::{
    Entry, KeyVersion, Lineage, Stamp, Value,
    api::{ApiError, code},
};

use super::{Sequence, not_applied, unknown};
use crate::{
    coordinator::not_found,
    operation::{Action, Decision, Expiry, Operation, OperationResult},
    replication::rpc::messages::Task,
};

/// What a quorum of promises found.
pub(super) enum Base {
    Entry(Entry),
    /// An entry up to this time may have been purged.
    Absent {
        horizon: u64,
    },
}

#[derive(Default)]
pub(super) struct Fold {
    operations: Vec<Operation>,
    /// For each operation, where its sequence begins.
    sequence_starts: Vec<usize>,
    /// For each operation, whether it, or a later one of its sequence, may have been applied by an attempt that can no
    /// longer be traced. It must then not run again.
    is_unknown: Vec<bool>,
    /// The accepts that changed the key, and that may have been chosen or may yet be.
    attempts: Vec<Attempt>,
    /// The last `apply`, with the lineage of its entry.
    latest: Option<(Attempt, Arc<Lineage>)>,
    /// The highest ballot of an abandoned round that this one is to finish.
    pub to_finish: Option<Stamp>,
    /// The ballot and the lineage of this proposer's entry, once that is chosen, or why the proposer gave up.
    pub chosen: Option<Result<(Stamp, Arc<Lineage>), ApiError>>,
}

struct Attempt {
    ballot: Stamp,
    outcomes: Vec<OperationResult>,
}

/// A key's content, between two operations.
#[derive(Clone)]
struct Content {
    value: Option<Value>,
    expires_at: Option<u64>,
    version: KeyVersion,
}

enum Effect {
    None(OperationResult),
    Write { value: Option<Value>, expires_at: Option<u64> },
}

impl Fold {
    pub fn add(&mut self, sequence: Sequence) {
        let start = self.operations.len();
        for task in sequence {
            match task {
                Task::Run(operation) => self.operations.push(operation),
                Task::Finish { ballot, .. } => self.to_finish = self.to_finish.take().max(Some(ballot)),
            }
        }
        self.sequence_starts.resize(self.operations.len(), start);
        self.is_unknown.resize(self.operations.len(), false);
    }

    pub fn operations(&self) -> usize {
        self.operations.len()
    }

    pub fn asks_every_owner(&self) -> bool {
        self.operations.iter().any(|operation| operation.asks_every_owner)
    }

    /// The entry to have accepted under `ballot`.
    pub fn apply(&mut self, key: &str, base: Base, ballot: Stamp, now_ms: u64) -> Entry {
        let (value, expires_at, mut lineage) = match base {
            Base::Entry(Entry { stamp, value, expires_at, lineage, .. }) => {
                (value, expires_at, lineage.map_or_else(|| Lineage::after_plain_write(stamp), Arc::unwrap_or_clone))
            }
            Base::Absent { horizon } => {
                (None, None, Lineage::after_plain_write(Stamp { millis: horizon, counter: u32::MAX, ..ballot.clone() }))
            }
        };
        let mut content = Content { value, expires_at, version: lineage.version };
        let outcomes = match self.trace(&lineage) {
            Some(outcomes) => outcomes,
            None => {
                let outcomes = self.run(&mut content, &ballot, now_ms);
                if self.operations.iter().zip(&outcomes).any(|(operation, outcome)| has_written(operation, outcome)) {
                    lineage.note_round(ballot.clone());
                    self.attempts.push(Attempt { ballot: ballot.clone(), outcomes: outcomes.clone() });
                }
                outcomes
            }
        };
        let Content { value, expires_at, version } = content;
        let lineage = Arc::new(Lineage { version, ..lineage });
        self.latest = Some((Attempt { ballot: ballot.clone(), outcomes }, lineage.clone()));
        Entry { key: key.into(), stamp: ballot, value, expires_at, lineage: Some(lineage) }
    }

    /// The outcomes of the attempt that `lineage` goes back to, if there is one.
    fn trace(&mut self, lineage: &Lineage) -> Option<Vec<OperationResult>> {
        if let Some(found) = self.attempts.iter().find(|attempt| lineage.rounds.contains(&attempt.ballot)) {
            tracing::debug!(event = "attempt_found", ballot = %found.ballot, "an earlier accept was built on");
            return Some(found.outcomes.clone());
        }
        if self.attempts.iter().any(|attempt| attempt.ballot <= lineage.since) {
            tracing::debug!(event = "attempt_untraceable", "the lineage does not reach back to an accept");
            self.abandon_attempts();
        }
        None
    }

    fn run(&self, content: &mut Content, ballot: &Stamp, now_ms: u64) -> Vec<OperationResult> {
        // Expiry is a write. Otherwise a node with a slower clock could renew a lock that another has seen lapse.
        if content.has_expired(now_ms) {
            *content = Content { value: None, expires_at: None, version: KeyVersion::new(ballot, 0) };
        }
        let step = |(place, (operation, is_unknown)): (u32, (&Operation, &bool))| {
            if *is_unknown {
                return Err(in_doubt(operation, "a write at another level, or a purge, has hidden what became of it"));
            }
            match content.effect_of(operation, ballot, now_ms) {
                Effect::None(outcome) => outcome,
                Effect::Write { value, expires_at } => {
                    *content = Content { value, expires_at, version: KeyVersion::new(ballot, place) };
                    let sum = matches!(operation.action, Action::Increment(..)).then(|| content.value.clone());
                    Ok(Decision { stamp: ballot.clone(), version: content.version, value: sum.flatten(), expires_at })
                }
            }
        };
        (1..).zip(self.operations.iter().zip(&self.is_unknown)).map(step).collect()
    }

    /// The entry of the last `apply` was stored nowhere.
    pub fn withdraw(&mut self) {
        let latest = self.latest.take();
        self.attempts.pop_if(|attempt| latest.is_some_and(|(latest, _)| latest.ballot == attempt.ballot));
    }

    fn abandon_attempts(&mut self) {
        for Attempt { outcomes, .. } in self.attempts.drain(..) {
            for (place, (operation, outcome)) in self.operations.iter().zip(&outcomes).enumerate() {
                if has_written(operation, outcome) {
                    self.is_unknown[self.sequence_starts[place]..=place].fill(true);
                }
            }
        }
    }

    /// The entry of the last `apply` was chosen.
    pub fn choose(&mut self) -> Vec<OperationResult> {
        let Some((Attempt { ballot, outcomes }, lineage)) = self.latest.take() else { return Vec::new() };
        self.chosen = Some(Ok((ballot, lineage)));
        outcomes
    }

    /// `lineage` is that of a chosen entry above every attempt, so one that it leaves out can never be chosen.
    pub fn settle(&mut self, lineage: &Lineage, error: ApiError) -> Vec<OperationResult> {
        tracing::debug!(event = "settled_by_successor", "another proposer's round has shown what became of an accept");
        self.trace(lineage).unwrap_or_else(|| {
            self.attempts.clear();
            self.give_up(error)
        })
    }

    /// `error` is for the operations that no attempt has applied.
    pub fn give_up(&mut self, error: ApiError) -> Vec<OperationResult> {
        self.abandon_attempts();
        self.chosen = Some(Err(error.clone()));
        let outcome = |(operation, is_unknown): (_, &bool)| {
            Err(if *is_unknown { in_doubt(operation, "too few replicas confirmed it") } else { error.clone() })
        };
        self.operations.iter().zip(&self.is_unknown).map(outcome).collect()
    }
}

fn in_doubt(operation: &Operation, cause: &str) -> ApiError {
    match operation.action.is_write() {
        true => unknown(cause),
        false => not_applied("a later write of its batch to the same key may have been"),
    }
}

fn has_written(operation: &Operation, outcome: &OperationResult) -> bool {
    operation.action.is_write() && outcome.is_ok()
}

/// The outcome of `operation` on a chosen entry, or `None` if it would write.
pub(super) fn evaluate(operation: &Operation, entry: Option<&Entry>, now_ms: u64) -> Option<OperationResult> {
    let Some(entry) = entry else {
        let absent = operation.condition.map_or(Ok(()), |condition| condition.check(None));
        let needs_a_value = matches!(operation.action, Action::Get | Action::SetExpiry(_));
        return absent.err().or_else(|| needs_a_value.then(not_found)).map(Err);
    };
    let content = Content { value: entry.value.clone(), expires_at: entry.expires_at, version: entry.key_version() };
    match content.effect_of(operation, &entry.stamp, now_ms) {
        Effect::None(outcome) if !content.has_expired(now_ms) => Some(outcome),
        _ => None,
    }
}

impl Content {
    fn has_expired(&self, now_ms: u64) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= now_ms)
    }

    fn effect_of(&self, operation: &Operation, stamp: &Stamp, now_ms: u64) -> Effect {
        let present = self.value.as_ref().map(|_| self.version);
        if let Some(Err(error)) = operation.condition.map(|condition| condition.check(present)) {
            return Effect::None(Err(error));
        }
        let time_of = |expiry: &Option<Expiry>| expiry.map(|expiry| expiry.time(now_ms));
        let write = |value: &Option<Value>, expires_at: Option<u64>| match expires_at {
            // One that has expired already must not be seen by the later operations of its round.
            Some(time) if time <= now_ms => Effect::Write { value: None, expires_at: None },
            _ => Effect::Write { value: value.clone(), expires_at },
        };
        match (&operation.action, &self.value) {
            (Action::Write(value, expiry), _) => write(value, time_of(expiry)),
            (Action::SetValue(value), _) => write(value, self.expires_at),
            (Action::SetExpiry(expiry), Some(_)) => write(&self.value, time_of(expiry)),
            (Action::Increment(amount, expiry), value) => match add(value.as_ref(), *amount) {
                Ok(sum) => Effect::Write {
                    value: Some(Value::Json(sum.to_string().into())),
                    expires_at: if value.is_some() { self.expires_at } else { time_of(expiry) },
                },
                Err(error) => Effect::None(Err(error)),
            },
            (Action::Get, Some(_)) => {
                let Self { value, expires_at, version } = self.clone();
                Effect::None(Ok(Decision { stamp: stamp.clone(), version, value, expires_at }))
            }
            (Action::Get | Action::SetExpiry(_), None) => Effect::None(Err(not_found())),
        }
    }
}

fn add(value: Option<&Value>, amount: i64) -> Result<i64, ApiError> {
    let refuse =
        |what| ApiError::new(code::NOT_AN_INTEGER, format!("the key's value is {what}, and cannot be incremented"));
    let present: i64 = match value {
        None => 0,
        Some(Value::Raw(_)) => return Err(refuse("bytes and not a JSON integer")),
        Some(Value::Json(text)) if text.starts_with(b"\"") => return Err(refuse("a string and not a JSON integer")),
        Some(Value::Json(text)) => serde_json::from_slice(text).map_err(|_| refuse("not a JSON integer of 64 bits"))?,
    };
    present
        .checked_add(amount)
        .ok_or_else(|| ApiError::new(code::OVERFLOW, "the sum would overflow a signed 64-bit integer"))
}

#[cfg(test)]
mod tests {
    use understudy_cluster::api::Condition;

    use super::*;

    fn ballot(millis: u64, node: &str) -> Stamp {
        Stamp { millis, counter: 0, node: node.parse().unwrap() }
    }

    fn fold(actions: &[(Option<Condition>, Action)]) -> Fold {
        let operation = |(condition, action): &(_, Action)| Operation {
            key: "k".into(),
            condition: *condition,
            action: action.clone(),
            asks_every_owner: false,
        };
        let mut fold = Fold::default();
        fold.add(actions.iter().map(operation).map(Task::Run).collect());
        fold
    }

    fn increments(amounts: &[i64]) -> Fold {
        fold(&Vec::from_iter(amounts.iter().map(|amount| (None, Action::Increment(*amount, None)))))
    }

    fn text(value: &Option<Value>) -> String {
        value.as_ref().map_or("-".into(), |value| String::from_utf8_lossy(value.bytes()).into())
    }

    fn said(outcomes: Vec<OperationResult>) -> Vec<String> {
        outcomes.into_iter().map(|outcome| outcome.map_or_else(|error| error.code, |it| text(&it.value))).collect()
    }

    const NOTHING: Base = Base::Absent { horizon: 0 };

    #[test]
    fn the_operations_of_a_round_see_each_other_and_get_rising_versions() {
        let mut fold = increments(&[1, 2, i64::MAX, -4]);
        let entry = fold.apply("k", NOTHING, ballot(5, "a"), 5);
        let outcomes = fold.choose();
        let versions: Vec<_> = outcomes.iter().flatten().map(|it| it.version).collect();
        assert!(versions.is_sorted_by(|lower, higher| lower < higher) && versions[2] == entry.key_version());
        assert_eq!(said(outcomes), ["1", "3", "overflow", "-1"]);
    }

    #[test]
    fn an_attempt_that_another_proposer_built_on_is_not_applied_again() {
        let mut ours = increments(&[1]);
        let refused = ours.apply("k", NOTHING, ballot(5, "a"), 5);
        let theirs = increments(&[10]).apply("k", Base::Entry(refused), ballot(6, "b"), 6);
        let again = ours.apply("k", Base::Entry(theirs.clone()), ballot(7, "a"), 7);
        assert_eq!((text(&again.value), again.key_version()), ("11".into(), theirs.key_version()));
        assert_eq!(said(ours.choose()), ["1"]);
    }

    #[test]
    fn an_attempt_that_another_proposer_passed_over_is_applied_anew() {
        let mut ours = increments(&[1]);
        ours.apply("k", NOTHING, ballot(5, "a"), 5);
        let theirs = increments(&[10]).apply("k", NOTHING, ballot(6, "b"), 6);
        ours.apply("k", Base::Entry(theirs), ballot(7, "a"), 7);
        assert_eq!(said(ours.choose()), ["11"]);
    }

    #[test]
    fn an_attempt_behind_a_plain_write_or_a_purge_is_unknown_and_a_read_beside_it_is_not() {
        let value = Some(Value::Json("40".into()));
        let plain = Entry { key: "k".into(), stamp: ballot(6, "b"), value, expires_at: None, lineage: None };
        for (base, read) in [(Base::Entry(plain), "40"), (Base::Absent { horizon: 5 }, "not_found")] {
            let mut ours = fold(&[(None, Action::Increment(1, None)), (None, Action::Get)]);
            ours.apply("k", NOTHING, ballot(5, "a"), 5);
            ours.apply("k", base, ballot(7, "a"), 7);
            assert_eq!(said(ours.choose()), ["outcome_unknown", read]);
        }
    }

    #[test]
    fn nothing_that_comes_before_an_unknown_write_in_its_sequence_runs_after_it() {
        let mut ours = fold(&[(None, Action::Get)]);
        let if_present =
            Operation { condition: Some(Condition::Present), ..Operation::new("k".into(), Action::Increment(1, None)) };
        let [get, increment] = [Action::Get, Action::Increment(1, None)].map(|it| Operation::new("k".into(), it));
        ours.add([get, if_present, increment].map(Task::Run).into());
        ours.apply("k", NOTHING, ballot(5, "a"), 5);
        let value = Some(Value::Json("40".into()));
        let plain = Entry { key: "k".into(), stamp: ballot(6, "b"), value, expires_at: None, lineage: None };
        assert_eq!(text(&ours.apply("k", Base::Entry(plain), ballot(7, "a"), 7).value), "40");
        assert_eq!(said(ours.choose()), ["40", "unavailable", "outcome_unknown", "outcome_unknown"]);
    }

    #[test]
    fn a_round_that_finishes_an_attempt_shows_whether_it_was_applied_passed_over_or_hidden() {
        let first = increments(&[1]).apply("k", NOTHING, ballot(5, "a"), 5);
        let cases =
            [(Base::Entry(first), "1"), (NOTHING, "unavailable"), (Base::Absent { horizon: 5 }, "outcome_unknown")];
        for (found_by_successor, expected) in cases {
            let mut ours = increments(&[1]);
            ours.apply("k", NOTHING, ballot(5, "a"), 5);
            let mut theirs = Fold::default();
            theirs.add(vec![Task::Finish { key: "k".into(), ballot: ballot(5, "a") }]);
            theirs.apply("k", found_by_successor, ballot(6, "b"), 6);
            theirs.choose();
            let (_, lineage) = theirs.chosen.unwrap().unwrap();
            assert_eq!(said(ours.settle(&lineage, ApiError::new(code::UNAVAILABLE, ""))), [expected]);
        }
    }

    #[test]
    fn only_a_write_that_was_sent_somewhere_ends_as_unknown() {
        for (is_withdrawn, first) in [(false, "outcome_unknown"), (true, "disk_full")] {
            let claim = (Some(Condition::Absent), Action::Increment(1, None));
            let mut ours = fold(&[claim.clone(), claim]);
            ours.apply("k", NOTHING, ballot(5, "a"), 5);
            if is_withdrawn {
                ours.withdraw();
            }
            assert_eq!(said(ours.give_up(ApiError::new(code::DISK_FULL, ""))), [first, "disk_full"]);
        }
    }

    #[test]
    fn the_value_and_the_expiry_change_apart_and_a_renewal_revives_nothing() {
        let set_value = |text: &'static str| (None, Action::SetValue(Some(Value::Json(text.into()))));
        let set_expiry = |millis: Option<u64>| (None, Action::SetExpiry(millis.map(Expiry::AfterMillis)));
        let actions = [set_value("1"), set_expiry(Some(10)), set_value("2")];
        let first = fold(&actions).apply("k", NOTHING, ballot(5, "a"), 5);
        assert_eq!((text(&first.value), first.expires_at), ("2".into(), Some(15)));

        let kept = fold(&[set_expiry(None)]).apply("k", Base::Entry(first.clone()), ballot(9, "a"), 9);
        assert_eq!((text(&kept.value), kept.expires_at), ("2".into(), None));

        for (before, now_ms) in [(vec![(None, Action::Write(None, None))], 9), (Vec::new(), 15)] {
            let mut late = fold(&[before, vec![set_expiry(Some(10))]].concat());
            assert_eq!(late.apply("k", Base::Entry(first.clone()), ballot(now_ms, "a"), now_ms).value, None);
            assert_eq!(said(late.choose()).last().unwrap(), "not_found");
        }
    }

    #[test]
    fn an_increment_keeps_the_expiry_and_an_expired_key_is_absent_only_after_a_round() {
        let count = [(None, Action::Increment(1, Some(Expiry::AfterMillis(10))))];
        let first = fold(&count).apply("k", NOTHING, ballot(5, "a"), 5);
        let second = fold(&count).apply("k", Base::Entry(first), ballot(9, "a"), 9);
        assert_eq!((text(&second.value), second.expires_at), ("2".into(), Some(15)));

        let get = Operation::new("k".into(), Action::Get);
        assert!(evaluate(&get, Some(&second), 14).is_some() && evaluate(&get, Some(&second), 15).is_none());
        assert_eq!(fold(&[(None, Action::Get)]).apply("k", Base::Entry(second), ballot(15, "a"), 15).value, None);
    }
}
