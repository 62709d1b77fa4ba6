//! A history of linearizable operations on keys that hold integers, and a search for an order that explains it.
//!
//! The search is Wing and Gong's, with Lowe's memo. It also requires rising versions, which fix the order of the writes
//! that were answered, and that makes it quick enough to run for every simulated seed. Real clusters' histories go to
//! Porcupine instead.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use understudy_cluster::{KeyVersion, api::Condition};

/// Far more than any linearizable history of a simulated run has taken.
const MAX_STEPS: usize = 300_000;

/// One that was certainly not applied is left out, and so is a read that got no answer.
#[derive(Clone, Debug)]
pub struct Operation {
    pub key: String,
    pub condition: Option<Condition>,
    pub action: Action,
    pub began: Duration,
    pub ended: Duration,
    pub answer: Answer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Get,
    /// A value that `expires` may vanish at any time.
    Put {
        value: i64,
        expires: bool,
    },
    Delete,
    Increment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It may take effect at any time after it began, or never.
    Unknown,
    Written {
        version: KeyVersion,
        sum: Option<i64>,
    },
    /// By a read, or by a false condition, which tells no value.
    Saw {
        version: KeyVersion,
        value: Option<i64>,
    },
    SawNothing,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct State {
    value: Option<i64>,
    expires: bool,
    /// The last that is known. The key's own is higher if `is_unnamed`.
    version: Option<KeyVersion>,
    /// A write of unknown outcome came last, and no answer has told its version yet.
    is_unnamed: bool,
}

impl State {
    fn meets(&self, condition: Option<Condition>) -> bool {
        match condition {
            None => true,
            Some(Condition::Absent) => self.value.is_none(),
            Some(Condition::Present) => self.value.is_some(),
            Some(Condition::Version(version)) => {
                self.value.is_some() && !self.is_unnamed && self.version == Some(version)
            }
        }
    }

    /// `None` if `operation` cannot come next.
    fn after(self, operation: &Operation) -> Option<Self> {
        let is_refusal = |state: &Self| operation.action == Action::Get || !state.meets(operation.condition);
        match operation.answer {
            Answer::SawNothing => Some(self).filter(|it| it.value.is_none() && is_refusal(it)),
            Answer::Saw { version, value } => {
                let fits = if self.is_unnamed { Some(version) > self.version } else { Some(version) == self.version };
                let named = Self { version: Some(version), is_unnamed: false, ..self };
                (fits && self.value.is_some() && value.is_none_or(|it| Some(it) == self.value) && is_refusal(&named))
                    .then_some(named)
            }
            Answer::Unknown => Some(Self { is_unnamed: true, ..self.written_by(operation)? }),
            Answer::Written { version, sum } => {
                let written = Self { version: Some(version), is_unnamed: false, ..self.written_by(operation)? };
                (Some(version) > self.version && sum.is_none_or(|sum| Some(sum) == written.value)).then_some(written)
            }
        }
    }

    fn written_by(self, operation: &Operation) -> Option<Self> {
        let (value, expires) = match operation.action {
            _ if !self.meets(operation.condition) => return None,
            Action::Get => return None,
            Action::Put { value, expires } => (Some(value), expires),
            Action::Delete => (None, false),
            Action::Increment => (Some(self.value.unwrap_or(0) + 1), self.expires),
        };
        Some(Self { value, expires, ..self })
    }
}

struct Search<'a> {
    /// Both by when they began.
    answered: Vec<&'a Operation>,
    unknown: Vec<&'a Operation>,
    /// Those in the answers, rising, which is the order that their operations must have.
    versions: Vec<KeyVersion>,
    values_told: BTreeSet<i64>,
    increments: i64,
    is_placed: Vec<bool>,
    /// The operations of unknown outcome that have been given a place.
    used: Vec<usize>,
    /// With which of those each point was reached before. It failed then, and having used more cannot help.
    seen: HashMap<Point, Vec<Vec<usize>>>,
    steps: usize,
    /// The most answered operations that were ever placed, and the first to end of those that were left then.
    furthest: (usize, usize),
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Point {
    state: State,
    /// The answered operations that have a place: how many, how many of them name a version, and a hash of which.
    placed: usize,
    versioned: usize,
    hash: u64,
    /// The first that has none.
    first_open: usize,
    follows_unknown: bool,
}

/// An operation of `key` that no order explains, if its history is not linearizable.
pub fn unexplained<'a>(history: &'a [Operation], key: &str) -> Option<&'a Operation> {
    let mut operations: Vec<_> = history.iter().filter(|operation| operation.key == key).collect();
    operations.sort_by_key(|operation| operation.began);
    let values_told = operations.iter().filter_map(|operation| operation.value_told()).collect();
    let increments = operations.iter().filter(|operation| operation.action == Action::Increment).count() as i64;
    let (unknown, answered): (Vec<_>, Vec<_>) = operations.into_iter().partition(|it| it.answer == Answer::Unknown);
    let mut versions: Vec<_> = answered.iter().filter_map(|operation| operation.version()).collect();
    versions.sort();
    let (is_placed, (used, seen, steps, furthest)) = (vec![false; answered.len()], Default::default());
    let mut search =
        Search { answered, unknown, versions, values_told, increments, is_placed, used, seen, steps, furthest };
    (!search.completes(Point::default())).then(|| search.answered[search.furthest.1])
}

impl Operation {
    fn version(&self) -> Option<KeyVersion> {
        if let Answer::Written { version, .. } | Answer::Saw { version, .. } = self.answer {
            Some(version)
        } else {
            None
        }
    }

    fn value_told(&self) -> Option<i64> {
        if let Answer::Written { sum: value, .. } | Answer::Saw { value, .. } = self.answer { value } else { None }
    }

    fn is_blind(&self) -> bool {
        self.condition.is_none() && matches!(self.action, Action::Put { .. } | Action::Delete)
    }
}

impl Search<'_> {
    /// Values that no answer tells, even after every increment, are all the same to the search.
    fn blurred(&self, value: i64) -> i64 {
        if self.values_told.range(value..=value + self.increments).next().is_some() { value } else { i64::MIN }
    }

    fn completes(&mut self, mut point: Point) -> bool {
        point.state.value = point.state.value.map(|value| self.blurred(value));
        let Some((first_to_end, open)) = self.open_at(point) else { return true };
        self.furthest = self.furthest.max((point.placed, first_to_end));
        self.steps += 1;
        let earlier = self.seen.entry(point).or_default();
        if self.steps > MAX_STEPS || earlier.iter().any(|used| used.iter().all(|index| self.used.contains(index))) {
            return false;
        }
        earlier.push(self.used.clone());

        let state = point.state;
        // An operation that fits and changes nothing is never better placed later.
        if let Some(index) = open.iter().find(|index| state.after(self.answered[**index]) == Some(state)) {
            return self.places(point, *index, state);
        }
        let states = [Some(state), state.expires.then_some(State { value: None, expires: false, ..state })];
        // A write of unknown outcome that is overwritten unseen may as well never have taken place.
        let after = |operation: &Operation, state: Option<State>| {
            state?.after(operation).filter(|_| !(point.follows_unknown && operation.is_blind()))
        };
        for index in open {
            let operation = self.answered[index];
            let is_due = operation.version().is_none_or(|version| version == self.versions[point.versioned]);
            if is_due
                && states.into_iter().filter_map(|it| after(operation, it)).any(|it| self.places(point, index, it))
            {
                return true;
            }
        }
        // Nothing can replace a version that has yet to be read.
        if !state.is_unnamed && state.version.is_some() && self.versions.get(point.versioned) == state.version.as_ref()
        {
            return false;
        }
        let mut kinds = Vec::new();
        for index in 0..self.unknown.partition_point(|it| it.began <= self.answered[first_to_end].ended) {
            let operation = self.unknown[index];
            let action = match operation.action {
                Action::Put { value, expires } => Action::Put { value: self.blurred(value), expires },
                other => other,
            };
            // Of equal ones, the first will do.
            if self.used.contains(&index) || kinds.contains(&(operation.condition, action)) {
                continue;
            }
            kinds.push((operation.condition, action));
            self.used.push(index);
            let mut next = states.into_iter().filter_map(|state| after(operation, state));
            if next.any(|state| self.completes(Point { state, follows_unknown: true, ..point })) {
                return true;
            }
            self.used.pop();
        }
        false
    }

    /// The first answered operation to end of those without a place, and all that began before then.
    fn open_at(&self, point: Point) -> Option<(usize, Vec<usize>)> {
        let (mut first_to_end, mut open) = (point.first_open, Vec::new());
        for index in (point.first_open..self.answered.len()).filter(|index| !self.is_placed[*index]) {
            if self.answered[index].began > self.answered[first_to_end].ended {
                break;
            }
            if self.answered[index].ended < self.answered[first_to_end].ended {
                first_to_end = index;
            }
            open.push(index);
        }
        (!open.is_empty()).then_some((first_to_end, open))
    }

    fn places(&mut self, point: Point, index: usize, state: State) -> bool {
        self.is_placed[index] = true;
        let completes = self.completes(Point {
            state,
            placed: point.placed + 1,
            versioned: point.versioned + usize::from(self.answered[index].version().is_some()),
            hash: point.hash ^ fastrand::Rng::with_seed(index as u64).u64(..),
            first_open: point.first_open + self.is_placed[point.first_open..].iter().take_while(|it| **it).count(),
            follows_unknown: false,
        });
        self.is_placed[index] = false;
        completes
    }
}

#[cfg(test)]
mod tests {
    use super::{Action::*, *};

    fn version(number: u8) -> KeyVersion {
        format!("{number:030x}").parse().unwrap()
    }

    fn wrote(number: u8, sum: Option<i64>) -> Answer {
        Answer::Written { version: version(number), sum }
    }

    fn saw(number: u8, value: i64) -> Answer {
        Answer::Saw { version: version(number), value: Some(value) }
    }

    fn put(value: i64) -> Action {
        Put { value, expires: false }
    }

    fn is_linearizable(steps: &[(u64, u64, Option<Condition>, Action, Answer)]) -> bool {
        let operation = |&(began, ended, condition, action, answer)| {
            let (began, ended) = (Duration::from_secs(began), Duration::from_secs(ended));
            Operation { key: "k".into(), condition, action, began, ended, answer }
        };
        unexplained(&Vec::from_iter(steps.iter().map(operation)), "k").is_none()
    }

    #[test]
    fn reads_during_a_write_may_go_forward_and_never_back() {
        let writes = [(0, 1, None, put(1), wrote(1, None)), (2, 9, None, put(2), wrote(2, None))];
        let with_reads = |first, second| [&writes[..], &[(3, 4, None, Get, first), (5, 6, None, Get, second)]].concat();
        assert!(is_linearizable(&with_reads(saw(1, 1), saw(2, 2))));
        assert!(!is_linearizable(&with_reads(saw(2, 2), saw(1, 1))));
    }

    #[test]
    fn an_increment_of_unknown_outcome_counts_at_most_once_and_at_any_later_time() {
        let history = |sum| {
            [
                (0, 1, None, Increment, Answer::Unknown),
                (2, 3, None, Get, Answer::SawNothing),
                (4, 5, None, Increment, wrote(5, Some(sum))),
            ]
        };
        assert_eq!([1, 2, 3].map(|sum| is_linearizable(&history(sum))), [true, true, false]);
    }

    #[test]
    fn two_claims_cannot_both_win_unless_the_first_expires_and_versions_must_rise() {
        let claims = |expires, second| {
            let claim = |value, number| (0, 9, Some(Condition::Absent), Put { value, expires }, wrote(number, None));
            is_linearizable(&[claim(1, 1), claim(2, second)])
        };
        assert_eq!([claims(false, 2), claims(true, 2), claims(true, 1)], [false, true, false]);
    }
}
