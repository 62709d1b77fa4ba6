//! This build beside the latest release, so that no change slows plain requests unseen.

use std::time::Duration;

use anyhow::Result;
use understudy_client::Consistency::{self, Linearizable, One, Quorum};
use understudy_e2e::{Cluster, release::Release};
use understudy_load::{Data, Workload};

use super::{RATE_AND_COST, writes::batches};
use crate::{
    figures::RATE,
    meter::{Meter, reads, writes},
    report::{Bound::AtLeast, Page},
    systems::{System, Understudy},
};

const LONGEST_RUN: Duration = Duration::from_secs(2);
/// Two builds of the same code differ by this much on a shared machine.
const AS_FAST: f64 = 0.95;

type Work = (&'static str, Consistency, fn(&Data) -> Workload);

const WORK: [Work; 6] = [
    ("Reads at `one`", One, reads),
    ("Reads at `quorum`", Quorum, reads),
    ("Writes at `one`", One, writes),
    ("Writes at `quorum`", Quorum, writes),
    ("Linearizable writes", Linearizable, writes),
    ("Batches at `one`", One, batches),
];

fn of_release(row: &str) -> String {
    format!("{row}, in the release")
}

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (programs, name) = match meter.settings.against.clone() {
        Some(folder) => (folder, "another build".into()),
        None => Release::optimised().await.map(|release| (release.programs(), release.version))?,
    };
    meter.note(format!("Against {name}."));
    meter.settings.duration = meter.settings.duration.min(LONGEST_RUN);
    let (ours, theirs) = (Understudy::start("build", Cluster::of(3)).await?, Understudy::of_build(&programs).await?);
    let (data, only) = (meter.data(), meter.settings.only.clone().unwrap_or_default());
    ours.fill(&data).await?;
    theirs.fill(&data).await?;
    for _ in meter.rounds() {
        for (row, level, work) in WORK.into_iter().filter(|(row, ..)| row.contains(&only)) {
            meter.run(row, &ours, level, &work(&data)).await?;
            meter.run(&of_release(row), &theirs, level, &work(&data)).await?;
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Work", &RATE_AND_COST);
    for (row, ..) in WORK {
        page.ratio(&format!("{row}, against the release"), [row, &of_release(row)], RATE, AtLeast(AS_FAST), "its rate");
    }
}
