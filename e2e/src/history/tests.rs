use understudy_cluster::api::Consistency::{All, One, Quorum};

use super::{ReadLevel::*, *};

fn at(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Acknowledged a second after it began. An empty value stands for a delete or a 404.
fn write(value: &str, level: Consistency, began: u64) -> Write {
    let outcome = Outcome::Acknowledged(at(began + 1));
    Write { key: "k".into(), value: (!value.is_empty()).then(|| value.into()), level, began: at(began), outcome }
}

fn read(value: &str, level: ReadLevel, began: u64) -> Read {
    let value = (!value.is_empty()).then(|| value.into());
    Read { key: "k".into(), value, level, began: at(began), ended: at(began + 1) }
}

fn faults_with_skew(writes: &[Write], reads: &[Read], skew: Duration) -> Vec<Fault> {
    let history = History { writes: writes.into(), reads: reads.into() };
    history.violations(skew).iter().map(|violation| violation.fault).collect()
}

fn faults(writes: &[Write], read: Read) -> Vec<Fault> {
    faults_with_skew(writes, &[read], Duration::ZERO)
}

#[test]
fn a_history_in_which_each_read_gives_the_last_write_is_clean() {
    let writes = [write("a", Quorum, 10), write("", Quorum, 20), write("b", Quorum, 30)];
    let reads = [("", 5), ("a", 15), ("", 25), ("b", 35)].map(|(value, began)| read(value, At(Quorum), began));
    assert_eq!(faults_with_skew(&writes, &reads, Duration::ZERO), []);
}

#[test]
fn an_acknowledged_write_that_is_gone_in_the_end_is_lost() {
    let writes = [write("a", One, 10), write("b", One, 20)];
    assert_eq!(faults(&writes, read("a", Converged, 30)), [Fault::LostWrite]);
    assert_eq!(faults(&writes, read("", Converged, 30)), [Fault::LostWrite]);
    assert_eq!(faults(&writes, read("b", Converged, 30)), []);
}

#[test]
fn a_404_for_a_live_key_is_caught_even_if_the_key_was_once_deleted() {
    assert_eq!(faults(&[write("a", Quorum, 10)], read("", At(Quorum), 20)), [Fault::LiveKeyNotFound]);
    let writes = [write("", Quorum, 5), write("a", Quorum, 10), write("", Quorum, 30)];
    assert_eq!(faults(&writes, read("", At(Quorum), 20)), [Fault::LiveKeyNotFound]);
}

#[test]
fn a_replaced_value_is_stale_only_where_the_levels_overlap() {
    let stale = |written, level| faults(&[write("a", written, 10), write("b", written, 20)], read("a", At(level), 30));
    assert_eq!(stale(Quorum, Quorum), [Fault::StaleRead]);
    assert_eq!(stale(All, One), [Fault::StaleRead]);
    assert_eq!(stale(Quorum, One), []);
    assert_eq!(stale(One, Quorum), []);
}

#[test]
fn a_deleted_key_that_returns_is_caught() {
    let writes = [write("a", Quorum, 10), write("", Quorum, 20)];
    assert_eq!(faults(&writes, read("a", At(Quorum), 30)), [Fault::DeletedKeyReturned]);
    assert_eq!(faults(&writes, read("a", Converged, 30)), [Fault::DeletedKeyReturned]);
}

#[test]
fn a_value_that_was_not_yet_put_or_was_refused_or_belongs_to_another_key_is_invented() {
    let refused = Write { outcome: Outcome::Refused, ..write("a", One, 10) };
    let elsewhere = Write { key: "other".into(), ..write("a", One, 10) };
    for source in [write("b", One, 10), write("a", One, 40), refused, elsewhere] {
        assert_eq!(faults(&[source], read("a", At(One), 20)), [Fault::InventedValue]);
    }
}

#[test]
fn concurrent_writes_may_end_either_way_but_the_same_way_everywhere() {
    let writes = [write("a", Quorum, 10), write("b", Quorum, 10)];
    let reads = [read("a", Converged, 20), read("b", Converged, 20)];
    for read in &reads {
        assert_eq!(faults(&writes, read.clone()), []);
    }
    assert_eq!(faults_with_skew(&writes, &reads, Duration::ZERO), [Fault::Diverged]);
}

#[test]
fn a_read_during_a_write_may_give_the_old_value_or_the_new() {
    let writes = [write("a", Quorum, 10), write("b", Quorum, 20)];
    assert_eq!(faults(&writes, read("a", At(Quorum), 20)), []);
    assert_eq!(faults(&writes, read("b", At(Quorum), 20)), []);
}

#[test]
fn a_write_of_unknown_outcome_may_never_appear_or_appear_late_but_excuses_no_other() {
    let unknown = Write { outcome: Outcome::Unknown, ..write("maybe", Quorum, 20) };
    let writes = [write("a", Quorum, 10), unknown, write("b", Quorum, 40)];
    assert_eq!(faults(&writes, read("a", At(Quorum), 30)), []);
    assert_eq!(faults(&writes, read("maybe", Converged, 50)), []);
    assert_eq!(faults(&writes, read("a", At(Quorum), 50)), [Fault::StaleRead]);
    assert_eq!(faults(&writes, read("", At(Quorum), 50)), [Fault::LiveKeyNotFound]);
}

#[test]
fn clock_skew_excuses_writes_at_one_and_never_quorum_writes() {
    let older_wins = |level, skew| {
        faults_with_skew(&[write("a", level, 10), write("b", level, 20)], &[read("a", Converged, 30)], at(skew))
    };
    assert_eq!(older_wins(One, 10), []);
    assert_eq!(older_wins(One, 5), [Fault::LostWrite]);
    assert_eq!(older_wins(Quorum, 1000), [Fault::LostWrite]);
}

#[test]
fn a_later_write_at_one_does_not_hide_the_quorum_write_before_it() {
    let writes = [write("a", Quorum, 10), write("b", Quorum, 20), write("c", One, 30)];
    assert_eq!(faults_with_skew(&writes, &[read("a", Converged, 40)], Duration::MAX), [Fault::LostWrite]);
}
