//! Writes, against Redis, Valkey and etcd.

use anyhow::Result;
use understudy_client::Consistency::{Linearizable, One, Quorum};
use understudy_e2e::Cluster;
use understudy_load::{Data, Workload};

use super::{ETCD, ONE, QUORUM, RATE_AND_COST, REDIS, SECURED_ONE, SECURED_QUORUM};
use crate::{
    figures::{RATE, SERVER_CPU},
    host,
    meter::{Meter, writes},
    report::{
        Bound::{AtLeast, AtMost},
        Page, number,
    },
    systems::{Etcd, Redis, RedisWay, System, Understudy},
};

const BATCHES: &str = "Understudy at `one`, in batches of 100";
const VALKEY: &str = "Valkey";
const VALKEY_WAITING: &str = "Valkey with `WAITAOF 1 1`";
const LINEARIZABLE: &str = "Understudy at `linearizable`";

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
            (number(data.keys() as f64, 0), redis.version("redis").await?, etcd.version().await?);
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
    let (valkey, work) = (Redis::valkey().await?, writes(&data));
    valkey.fill(&data).await?;
    meter.note(format!("Valkey {}.", valkey.version("valkey").await?));
    let etcd_way = meter.best_way(&etcd, &Etcd::WAYS, &work).await?;
    for _ in meter.rounds() {
        meter.run(VALKEY, &valkey, RedisWay::Primary, &work).await?;
        meter.run(REDIS, &redis, RedisWay::Primary, &work).await?;
        meter.run(ONE, &plain, One, &work).await?;
        meter.run(SECURED_ONE, &secured, One, &work).await?;
        meter.run(BATCHES, &plain, One, &batches(&data)).await?;
        meter.run(ETCD, &etcd, etcd_way, &work).await?;
        meter.run(QUORUM, &plain, Quorum, &work).await?;
        meter.run(SECURED_QUORUM, &secured, Quorum, &work).await?;
        meter.run(VALKEY_WAITING, &valkey, RedisWay::WaitingForReplica, &work).await?;
        meter.run(LINEARIZABLE, &plain, Linearizable, &work).await?;
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.chart("writes", "Keys written a second", RATE);
    page.table("Writes", &RATE_AND_COST);
    let waiting = "Valkey with `WAITAOF`";
    page.ratio("Writes at `quorum`", [QUORUM, ETCD], RATE, AtLeast(3.5), "etcd");
    page.ratio("Writes at `quorum`, against Valkey", [QUORUM, VALKEY_WAITING], RATE, AtLeast(1.5), waiting);
    page.compare("Writes at `quorum` with standby, tokens and TLS", [SECURED_QUORUM, QUORUM], RATE, "those without");
    page.ratio("Linearizable writes through any member", [LINEARIZABLE, VALKEY_WAITING], RATE, AtLeast(1.0), waiting);
    page.ratio("Writes at `one`", [ONE, REDIS], RATE, AtLeast(1.0), "Redis");
    page.compare("Batches of 100 puts", [BATCHES, ONE], RATE, "single writes");
    page.target("The servers' CPU for a key in a batch", BATCHES, SERVER_CPU, AtMost(12.0), " µs");
    page.headline("Writes, as the operator runs it", [SECURED_QUORUM, ETCD]);
    page.headline("The same writes", [SECURED_QUORUM, VALKEY_WAITING]);
    page.headline("Linearizable writes, three plain nodes", [LINEARIZABLE, ETCD]);
    page.headline("Writes at `one`, three plain nodes", [ONE, REDIS]);
}
