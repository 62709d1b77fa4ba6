//! Reads, against Redis, etcd and a server that does nothing.

use anyhow::Result;
use understudy_client::Consistency::{One, Quorum};

use super::{ETCD, ONE, QUORUM, RATE_AND_COST, REDIS, SECURED_ONE, SECURED_QUORUM, writes::Contenders};
use crate::{
    figures::RATE,
    meter::{Meter, reads},
    report::{
        Bound::{Above, AtLeast},
        Page,
    },
    systems::{Constant, Etcd, RedisWay},
};

const CONSTANT: &str = "axum with a constant reply";

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (constant, data) = (Constant::start().await?, meter.data());
    let Contenders { redis, etcd, plain, secured } = Contenders::start(meter, &data).await?;
    let work = reads(&data);
    let redis_way = meter.best_way(&redis, &[RedisWay::Primary, RedisWay::AllServers], &work).await?;
    let etcd_way = meter.best_way(&etcd, &Etcd::WAYS, &work).await?;
    for _ in meter.rounds() {
        meter.run(CONSTANT, &constant, (), &reads(&Constant::data())).await?;
        meter.run(REDIS, &redis, redis_way, &work).await?;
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
    page.ratio("Reads at `one`", [ONE, CONSTANT], RATE, AtLeast(0.8), "a constant reply");
    page.ratio("Reads at `one`", [ONE, REDIS], RATE, Above(1.0), "Redis");
    page.ratio("Reads at `quorum`", [QUORUM, ETCD], RATE, AtLeast(2.0), "etcd");
    page.headline("Reads at `one`", [ONE, REDIS]);
    page.headline("Reads at `quorum`", [QUORUM, ETCD]);
}
