//! Writes on a disk whose syncs take as long as a cloud disk's.

use std::time::Duration;

use anyhow::{Result, ensure};
use understudy_client::Consistency::{Linearizable, One, Quorum};

use crate::{
    figures::{ERRORS, P50, RATE},
    meter::{Meter, writes},
    report::{
        Bound::{AtLeast, AtMost},
        Page,
    },
    systems::{Redis, RedisWay, System, Understudy, slow_sync},
};

const DELAY: Duration = Duration::from_millis(2);
const LONG_DELAY: Duration = Duration::from_millis(10);
const REDIS: &str = "2 ms, 64 clients of Redis";
const MANY: [&str; 2] = ["2 ms, 64 clients at `quorum`", "2 ms, 64 clients at `one`"];
const MANY_SLOWER: [&str; 2] = ["10 ms, 64 clients at `quorum`", "10 ms, 64 clients at `one`"];
const ALONE: [&str; 2] = ["10 ms, one client at `quorum`", "10 ms, one client at `one`"];
const ALONE_LINEARIZABLE: &str = "10 ms, one client at `linearizable`";

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (variables, data) = (slow_sync(DELAY).await?, meter.data());
    let (redis, store) = (Redis::start(&variables).await?, Understudy::with_variables("slow-sync", &variables).await?);
    let slower = Understudy::with_variables("slower-sync", &slow_sync(LONG_DELAY).await?).await?;
    redis.fill(&data).await?;
    store.fill(&data).await?;
    slower.fill(&data).await?;
    let work = writes(&data);
    for _ in meter.rounds() {
        meter.run(REDIS, &redis, RedisWay::Primary, &work).await?;
        meter.run(MANY[1], &store, One, &work).await?;
        meter.run(MANY[0], &store, Quorum, &work).await?;
        meter.run(MANY_SLOWER[1], &slower, One, &work).await?;
        meter.run(MANY_SLOWER[0], &slower, Quorum, &work).await?;
        meter.run_on(ALONE[1], &slower, async || slower.sessions(One, 1).await, &work).await?;
        meter.run_on(ALONE[0], &slower, async || slower.sessions(Quorum, 1).await, &work).await?;
        meter.run_on(ALONE_LINEARIZABLE, &slower, async || slower.sessions(Linearizable, 1).await, &work).await?;
    }
    check_delay(&store, DELAY).await?;
    check_delay(&slower, LONG_DELAY).await
}

async fn check_delay(store: &Understudy, delay: Duration) -> Result<()> {
    for node in store.running() {
        let seconds = node.metric("log_sync_duration_seconds_sum").await?;
        let mean = seconds / node.metric("log_sync_duration_seconds_count").await?;
        ensure!(mean >= delay.as_secs_f64(), "the delay did not reach {}, whose syncs took {mean} s", node.id);
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Added to each sync, and the writers", &[RATE, P50, ERRORS]);
    page.ratio("The time of a write at `quorum`, 10 ms added to each sync", ALONE, P50, AtMost(1.3), "one at `one`");
    let linearizable = "The time of a linearizable write, 10 ms added to each sync";
    page.ratio(linearizable, [ALONE_LINEARIZABLE, ALONE[1]], P50, AtMost(1.3), "one at `one`");
    page.ratio("Writes at `quorum`, 2 ms added to each sync", MANY, RATE, AtLeast(0.8), "those at `one`");
    page.compare("Writes at `quorum`, 10 ms added to each sync", MANY_SLOWER, RATE, "those at `one`");
}
