//! More than a node was set up for.

use anyhow::{Result, ensure};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use understudy_cluster::api::Consistency;
use understudy_e2e::{Cluster, Workload, cluster::HEARTBEAT_TIMEOUT, throughout};

#[tokio::test]
async fn idle_and_slow_connections_beyond_the_limit_starve_neither_clients_nor_heartbeats() -> Result<()> {
    let cluster = Cluster::of(2).standbys(1).nodes_with("--max-connections", 100).start().await?;
    let [crowded] = cluster.first();
    let mut lingering = Vec::new();
    for beginning in ["", "GET /kv/k HT", "PUT /kv/k HTTP/1.1\r\ncontent-length: 100\r\n\r\n{"].repeat(110) {
        let mut stream = TcpStream::connect(crowded.address()).await?;
        // The node may close it first, to make room.
        stream.write_all(beginning.as_bytes()).await.ok();
        lingering.push(stream);
    }
    let newcomer = understudy_e2e::Endpoint::without_keep_alive(crowded.address());
    let load = Workload::at(Consistency::All).start(vec![newcomer]);
    throughout(HEARTBEAT_TIMEOUT.mul_f64(1.5), "the node is not taken for dead", async || {
        ensure!(cluster.layout().await?.handovers.is_empty());
        Ok(())
    })
    .await?;
    load.advance(20).await?;
    load.stop().await.expect_no_failures()
}
