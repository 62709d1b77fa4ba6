//! Writes, against Redis and etcd.

use anyhow::Result;
use understudy_client::Consistency::{One, Quorum};
use understudy_e2e::Cluster;
use understudy_load::{Data, Workload};

use super::{ETCD, ONE, QUORUM, RATE_AND_COST, REDIS, SECURED_ONE, SECURED_QUORUM};
use crate::{
    figures::RATE,
    host,
    meter::{Meter, writes},
    report::{Bound::AtLeast, Page, number},
    systems::{Etcd, Redis, RedisWay, System, Understudy},
};

const BATCHES: &str = "Understudy at `one`, in batches of 100";

/// The systems that are compared, each with the same data.
pub struct Contenders {
    pub redis: Redis,
    pub etcd: Etcd,
    pub plain: Understudy,
    pub secured: Understudy,
}

impl Contenders {
    pub async fn start(meter: &mut Meter, data: &Data) -> Result<Self> {
        let (redis, etcd) = (Redis::start(&Vec::new()).await?, Etcd::start().await?);
        let (plain, secured) = tokio::try_join!(Understudy::start("plain", Cluster::of(3)), Understudy::secured())?;
        redis.fill(data).await?;
        etcd.fill(data).await?;
        plain.fill(data).await?;
        secured.fill(data).await?;
        let (keys, redis_version, etcd_version) =
            (number(data.keys() as f64, 0), redis.version().await?, etcd.version().await?);
        meter.note(format!("Redis {redis_version} and etcd {etcd_version}, with {keys} keys."));
        meter.wait_until_quiet().await?;
        Ok(Self { redis, etcd, plain, secured })
    }
}

pub fn batches(data: &Data) -> Workload {
    Workload { keys_per_write: 100, ..writes(data) }
}

pub async fn measure(meter: &mut Meter) -> Result<()> {
    meter.note(format!("A sync of this disk takes {:.2} ms.", host::sync_time()?.as_secs_f64() * 1000.0));
    let data = meter.data();
    let Contenders { redis, etcd, plain, secured } = Contenders::start(meter, &data).await?;
    let work = writes(&data);
    let etcd_way = meter.best_way(&etcd, &Etcd::WAYS, &work).await?;
    for _ in meter.rounds() {
        meter.run(REDIS, &redis, RedisWay::Primary, &work).await?;
        meter.run(ONE, &plain, One, &work).await?;
        meter.run(SECURED_ONE, &secured, One, &work).await?;
        meter.run(BATCHES, &plain, One, &batches(&data)).await?;
        meter.run(ETCD, &etcd, etcd_way, &work).await?;
        meter.run(QUORUM, &plain, Quorum, &work).await?;
        meter.run(SECURED_QUORUM, &secured, Quorum, &work).await?;
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.chart("writes", "Keys written a second", RATE);
    page.table("Writes", &RATE_AND_COST);
    page.ratio("Writes at `one`", [ONE, REDIS], RATE, AtLeast(1.2), "Redis");
    page.ratio("Writes at `quorum`", [QUORUM, ETCD], RATE, AtLeast(3.5), "etcd");
    page.ratio("Batches of 100 puts", [BATCHES, ONE], RATE, AtLeast(5.0), "single writes");
    page.compare("Writes at `quorum` with standby, tokens and TLS", [SECURED_QUORUM, QUORUM], RATE, "those without");
    page.headline("Writes at `one`", [ONE, REDIS]);
    page.headline("Writes at `quorum`", [QUORUM, ETCD]);
}
