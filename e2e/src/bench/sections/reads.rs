//! Reads, against Redis, etcd and a server that does nothing.

use anyhow::Result;
use understudy_client::Consistency::{One, Quorum};

use super::{ETCD, ONE, QUORUM, RATE_AND_COST, REDIS, SECURED_ONE, SECURED_QUORUM, writes::Contenders};
use crate::{
    figures::RATE,
    meter::{Meter, reads},
    report::{Bound::AtLeast, Page},
    systems::{Constant, Etcd, RedisWay},
};

const CONSTANT: &str = "hyper with a constant reply";

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (constant, data) = (Constant::start().await?, meter.data());
    let Contenders { redis, etcd, plain, secured } = Contenders::start(meter, &data).await?;
    let (work, one_key) = (reads(&data), reads(&Constant::data()));
    let constant_way = meter.best_way(&constant, &Constant::WAYS, &one_key).await?;
    let redis_way = meter.best_way(&redis, &[RedisWay::Primary, RedisWay::AllServers], &work).await?;
    let etcd_way = meter.best_way(&etcd, &Etcd::WAYS, &work).await?;
    for _ in meter.rounds() {
        meter.run(REDIS, &redis, redis_way, &work).await?;
        meter.run(CONSTANT, &constant, constant_way, &one_key).await?;
        meter.run(ONE, &plain, One, &work).await?;
        meter.run(SECURED_ONE, &secured, One, &work).await?;
        meter.run(ETCD, &etcd, etcd_way, &work).await?;
        meter.run(QUORUM, &plain, Quorum, &work).await?;
        meter.run(SECURED_QUORUM, &secured, Quorum, &work).await?;
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.chart("reads", "Keys read a second", RATE);
    page.table("Reads", &RATE_AND_COST);
    page.ratio("Reads at `one`", [ONE, CONSTANT], RATE, AtLeast(0.85), "a constant reply");
    page.compare("Reads at `one`, against Redis", [ONE, REDIS], RATE, "Redis");
    page.ratio("Reads at `quorum`", [QUORUM, ETCD], RATE, AtLeast(2.5), "etcd");
    page.compare("Reads at `one` with standby, tokens and TLS", [SECURED_ONE, ONE], RATE, "those without");
    page.headline("Reads, as the operator runs it", [SECURED_QUORUM, ETCD]);
    page.headline("Reads at `one`, three plain nodes", [ONE, REDIS]);
}
