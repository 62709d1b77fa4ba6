//! The simulation on fixed seeds.

use std::process::Command;

/// Returns what was printed, and fails with the end of it.
fn simulate(arguments: &str) -> String {
    let program = Command::new(env!("CARGO_BIN_EXE_understudy-simulate")).args(arguments.split(' ')).output();
    let output = program.expect("the simulation was built");
    let (printed, errors) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let end = &printed[printed.floor_char_boundary(printed.len().saturating_sub(8_000))..];
    assert!(output.status.success(), "{arguments}:\n{end}\n{errors}");
    printed.into()
}

#[test]
fn every_promise_holds_and_every_rare_path_is_reached() {
    simulate("--seeds 300");
}

#[test]
fn a_seed_replays_exactly_and_no_other_seed_does_the_same() {
    let mut traces = Vec::new();
    for seed in 0..8 {
        let [first, second] = [(); 2].map(|()| simulate(&format!("--replay {seed}")));
        let difference = first.lines().zip(second.lines()).find(|(first, second)| first != second);
        assert!(first == second, "seed {seed} took two courses: {difference:#?}");
        assert!(!traces.contains(&first), "seed {seed} changes nothing");
        traces.push(first);
    }
}

#[test]
fn garbled_messages_between_peers_cause_no_panic_and_no_large_allocation() {
    assert!(simulate("--garble --seeds 40").contains("garbled"));
}
