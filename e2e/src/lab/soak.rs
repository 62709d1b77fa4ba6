//! Random faults in a row on one cluster on the sandbox, some two at once, and for how long each made requests fail.

use std::{collections::BTreeMap, fs::File, io::Write, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use serde_json::json;
use understudy_e2e::{
    kubernetes::{Fault, Kube, Operator, Outcome, Soak, Store},
    scratch::Scratch,
};

use crate::report;

const REQUEST_EVERY: Duration = Duration::from_millis(25);

#[derive(clap::Args)]
pub struct Options {
    /// How many faults to apply
    #[arg(long, env = "UNDERSTUDY_FAULTS", default_value = "100")]
    faults: usize,
    /// The kinds to draw them from [default: all]
    #[arg(long, env = "UNDERSTUDY_ONLY", value_delimiter = ',')]
    only: Vec<Fault>,
    /// Repeats the faults of an earlier run, though not their exact timing [default: random]
    #[arg(long, env = "UNDERSTUDY_SEED")]
    seed: Option<u64>,
}

pub async fn run(Options { faults, only, seed }: Options) -> Result<()> {
    let kube = Kube::connect(Scratch::named("soak")?).await?;
    let operator = Operator::install(&kube, &[]).await?;
    let store = Store::at(&kube, "default", "demo");
    store.apply(json!({"storage": {"storageClassName": "small"}})).await?;
    store.ready().await?;
    let seed = seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let log = kube.scratch.log("failed-requests");
    println!("Seed {seed}; the requests that fail are listed in {}", log.display());
    let mut failures = File::create(log)?;

    let (mut soak, mut random) = (Soak::start(&store, &operator, seed, REQUEST_EVERY).await?, Rng::with_seed(seed));
    // Each kind comes once, in a random order, before any comes again.
    let order = std::iter::repeat_with(|| {
        let mut kinds = if only.is_empty() { Fault::value_variants().to_vec() } else { only.clone() };
        random.shuffle(&mut kinds);
        kinds
    });
    let mut outcomes: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let mut companions = Rng::with_seed(!seed);
    for (number, fault) in (1..=faults).zip(order.flatten()) {
        let companion = companions.choice(fault.companions()).filter(|_| only.is_empty() && companions.bool()).copied();
        let outcome = soak.strike_with(fault, companion, None).await;
        if outcome.is_err() {
            kube.save_state(&[&store.namespace, Operator::NAMESPACE]).await?;
        }
        let outcome = outcome.with_context(|| format!("at fault {number}; see {}", kube.scratch.logs().display()))?;
        let Outcome { description, outage, recording, .. } = &outcome;
        println!("{number:>4} {description}: {} ms; {}", outage.as_millis(), report::failures(recording));
        recording.failures.iter().try_for_each(|failure| writeln!(failures, "{number} {failure}"))?;
        outcomes.entry((companion.is_some(), fault)).or_default().push(outcome);
    }
    soak.finish().await?;

    println!("{faults} faults; nothing was lost, and no read broke a promise. Until requests succeeded again:");
    let missed =
        outcomes.iter().filter(|((is_paired, fault), outcomes)| !summarise(*fault, *is_paired, outcomes)).count();
    ensure!(missed == 0, "{missed} kinds of fault that must fail no request did");
    Ok(())
}

/// Prints a line. False if a request failed where none may.
fn summarise(fault: Fault, is_paired: bool, outcomes: &[Outcome]) -> bool {
    let outages: Vec<_> = outcomes.iter().map(|outcome| outcome.outage).collect();
    let failed: usize = outcomes.iter().map(|outcome| outcome.recording.failures.len()).sum();
    let sent: usize = outcomes.iter().map(|outcome| outcome.recording.sent()).sum();
    let target = match fault {
        _ if is_paired => None,
        Fault::Kill => Some(1),
        Fault::Power => Some(7),
        Fault::HangDisk | Fault::CutOff => Some(10),
        Fault::PowerOfLeaders => Some(15),
        _ => None,
    };
    let verdict = match target {
        Some(seconds) => {
            let is_met = report::median(&outages) <= Duration::from_secs(seconds);
            format!("; a median of {seconds} s: {}", report::verdict(is_met))
        }
        None if fault.is_harmless() => format!("; none may: {}", report::verdict(failed == 0)),
        None => String::new(),
    };
    let second = if is_paired { " with a second fault" } else { "" };
    println!("  {fault:?}{second}: {}; {failed} of {sent} requests failed{verdict}", report::times(&outages));
    failed == 0 || !fault.is_harmless()
}
