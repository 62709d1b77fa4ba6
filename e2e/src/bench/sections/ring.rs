//! What a write costs in a larger ring, apart from what its many processes cost on one machine.

use anyhow::Result;
use futures::future::try_join_all;
use understudy_client::Consistency::{self, Quorum};
use understudy_e2e::Cluster;

use crate::{
    figures::{ERRORS, Metric, RATE, SERVER_CPU},
    meter::{CONNECTIONS, Meter, writes},
    report::Page,
    systems::{Routed, System, Understudy},
};

const SMALL: &str = "One cluster of 3";
/// As many processes as the large ring, each with as few writes, but with two peers and not fourteen.
const SEVERAL: &str = "Five clusters of 3";
const LARGE: &str = "One cluster of 15";
const MESSAGES: Metric = Metric::new("Messages a write", 2);

/// Separate clusters that share the clients.
struct Rings(Vec<Understudy>);

impl Rings {
    async fn start(count: usize, nodes: usize) -> Result<Self> {
        let start = async |index| Understudy::start(&format!("ring-{count}-{nodes}-{index}"), Cluster::of(nodes)).await;
        Ok(Self(try_join_all((0..count).map(start)).await?))
    }

    async fn messages(&self) -> Result<f64> {
        let traffic = try_join_all(self.0.iter().map(|ring| ring.traffic(|kind| kind == "sync"))).await?;
        Ok(traffic.iter().map(|it| it.messages).sum())
    }
}

impl System for Rings {
    type Session = Routed;
    type Way = Consistency;
    const FILLING: Consistency = Consistency::All;

    async fn sessions(&self, level: Consistency, count: usize) -> Result<Vec<Routed>> {
        let mut sessions = Vec::new();
        for (index, ring) in self.0.iter().enumerate() {
            sessions.extend(ring.routed_sessions(level, (count + index) / self.0.len()).await?);
        }
        Ok(sessions)
    }

    async fn wait_for_replicas(&self) -> Result<()> {
        try_join_all(self.0.iter().map(Understudy::wait_for_replicas)).await.map(drop)
    }

    fn pids(&self) -> Result<Vec<u32>> {
        Ok(self.0.iter().map(Understudy::pids).collect::<Result<Vec<_>>>()?.concat())
    }
}

pub async fn measure(meter: &mut Meter) -> Result<()> {
    let data = meter.data();
    let (work, mut rows) = (writes(&data), Vec::new());
    for (row, count, nodes) in [(SMALL, 1, 3), (SEVERAL, 5, 3), (LARGE, 1, 15)] {
        let rings = Rings::start(count, nodes).await?;
        for ring in &rings.0 {
            ring.fill(&data).await?;
        }
        rows.push((row, rings));
    }
    for _ in meter.rounds() {
        for (row, rings) in &rows {
            let run = async |meter: &mut Meter| {
                let before = rings.messages().await?;
                let writes =
                    meter.run_once(row, rings, rings.sessions(Quorum, CONNECTIONS).await?, &work).await?.writes;
                meter.figures.add(row, MESSAGES, (rings.messages().await? - before) / writes as f64);
                Ok(())
            };
            meter.undisturbed(run).await?;
        }
    }
    Ok(())
}

pub fn present(page: &mut Page) {
    page.table("Writes at `quorum`", &[RATE, MESSAGES, SERVER_CPU, ERRORS]);
}
