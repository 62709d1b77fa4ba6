//! Understudy without the peers.

use anyhow::Result;
use understudy_client::Consistency::{One, Quorum};
use understudy_e2e::Cluster;

use super::writes::batches;
use crate::{
    meter::{Meter, reads, writes},
    systems::{System, Understudy},
};

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let (store, data) = (Understudy::start("alone", Cluster::of(3)).await?, meter.data());
    store.fill(&data).await?;
    for _ in meter.rounds() {
        for level in [One, Quorum] {
            meter.run(&format!("reads at `{level}`"), &store, level, &reads(&data)).await?;
            meter.run(&format!("writes at `{level}`"), &store, level, &writes(&data)).await?;
        }
        meter.run("batches at `one`", &store, One, &batches(&data)).await?;
    }
    Ok(())
}
