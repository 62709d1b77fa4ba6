//! Writes on a disk whose syncs take as long as a cloud disk's.

use std::time::Duration;

use anyhow::{Result, ensure};
use understudy_client::Consistency::{One, Quorum};

use super::{ONE, QUORUM, REDIS};
use crate::{
    figures::{ERRORS, P50, RATE},
    meter::{Meter, writes},
    report::{Bound::AtLeast, Page},
    systems::{Redis, RedisWay, System, Understudy, slow_sync},
};

const DELAY: Duration = Duration::from_millis(2);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (variables, data) = (slow_sync(DELAY).await?, meter.data());
    let (redis, store) = (Redis::start(&variables).await?, Understudy::with_variables("slow-sync", &variables).await?);
    redis.fill(&data).await?;
    store.fill(&data).await?;
    for _ in meter.rounds() {
        meter.run(REDIS, &redis, RedisWay::Primary, &writes(&data)).await?;
        meter.run(ONE, &store, One, &writes(&data)).await?;
        meter.run(QUORUM, &store, Quorum, &writes(&data)).await?;
    }
    for node in store.running() {
        let seconds = node.metric("log_sync_duration_seconds_sum").await?;
        let mean = seconds / node.metric("log_sync_duration_seconds_count").await?;
        ensure!(mean >= DELAY.as_secs_f64(), "the delay did not reach {}, whose syncs took {mean} s", node.id);
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Writes with 2 ms added to each sync", &[RATE, P50, ERRORS]);
    page.target("Writes at `one`, 2 ms added to each sync", ONE, RATE, AtLeast(10_000.0), "/s");
    page.target("Writes at `quorum`, 2 ms added to each sync", QUORUM, RATE, AtLeast(10_000.0), "/s");
}
