//! A cluster to try out: it tells the story of one failover, and then takes faults from `inject`.

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    time::{sleep, timeout},
};
use understudy_cluster::{
    Role,
    api::Consistency,
    znode::{Promotion, path},
};
use understudy_e2e::{
    Cluster, Workload,
    process::program,
    scratch::{Scratch, build_folder},
};

use crate::{fault::Fault, promotion::time_promotion, report};

const REQUESTS_BETWEEN_SCENES: usize = 100;
const MAX_INJECTION_BYTES: u64 = 1024;

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Injection {
    #[arg(value_enum)]
    fault: Fault,
    /// The node's id, such as node-1
    node: String,
    /// How long the fault lasts
    #[arg(default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
}

/// Where `inject` finds the running `local`.
fn socket_path() -> Result<PathBuf> {
    std::env::var_os("E2E_LOCAL_SOCKET").map_or_else(|| Ok(build_folder()?.join("local.sock")), |path| Ok(path.into()))
}

pub async fn run() -> Result<()> {
    let socket = socket_path()?;
    ensure!(UnixStream::connect(&socket).await.is_err(), "a local cluster is already running; stop it with Ctrl-C");
    fs::remove_file(&socket).ok();
    let listener = UnixListener::bind(&socket).with_context(|| format!("listening on {}", socket.display()))?;

    println!("1. Starting ZooKeeper, the controller, three active nodes and a standby");
    let name = socket.file_stem().unwrap_or_default().to_string_lossy();
    let cluster = Cluster::of(3)
        .standbys(1)
        .private_zookeeper()
        .relayed()
        .with_faulty_disks()
        .in_scratch(Scratch::named(&name)?)
        .start()
        .await?;
    print!("{}", members(&cluster).await?);
    show_the_basics(&cluster).await?;
    show_a_failover(&cluster).await?;
    say_how_to_reach(&cluster)?;
    loop {
        let (stream, _) = listener.accept().await?;
        if let Err(error) = serve_injection(&cluster, stream).await {
            println!("An injection was not answered: {error:#}");
        }
    }
}

async fn members(cluster: &Cluster) -> Result<String> {
    let layout = cluster.layout().await?;
    let lines = cluster.nodes().iter().map(|node| {
        let pid = node.process.pid().map_or("not running".into(), |pid| format!("pid {pid}"));
        format!("   {:<10} {:<8} http://{}  {pid}\n", node.id, layout.role_of(&node.id).as_str(), node.address())
    });
    Ok(lines.collect())
}

async fn show_the_basics(cluster: &Cluster) -> Result<()> {
    let [first, second, third] = cluster.first();
    println!("2. Any active node takes any request");
    println!("   PUT    /kv/greeting on {}: {}", first.id, first.put("greeting", "hello").await?);
    println!(
        "   GET    /kv/greeting on {}: {}",
        second.id,
        second.send("GET", "/kv/greeting", "").await?.expect(200)?.text()
    );
    println!("   DELETE /kv/greeting on {}: {}", third.id, third.delete("greeting").await?);
    Ok(())
}

async fn show_a_failover(cluster: &Cluster) -> Result<()> {
    let [_, victim, _, standby] = cluster.first();
    println!("3. Sending {} SIGTERM, under a steady load of quorum reads and writes", victim.id);
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    load.advance(REQUESTS_BETWEEN_SCENES).await?;
    let took = time_promotion(&victim, &standby, Signal::TERM).await?;
    let order: Promotion = cluster.znode(&path::promote(&standby.id)).await?.context("there is no promote znode")?;
    println!("   The controller wrote {}: {}", path::promote(&standby.id), serde_json::to_string(&order)?);
    println!("   {} caught up and took over; failover time: {} ms", standby.id, took.as_millis());

    victim.process.exited().await?;
    println!("4. Starting {} again; it returns as the standby", victim.id);
    victim.start().await?;
    victim.becomes(Role::Standby).await?;
    print!("{}", members(cluster).await?);
    load.advance(REQUESTS_BETWEEN_SCENES).await?;

    let recording = load.stop().await;
    recording.verify(&cluster.active_endpoints().await?).await?;
    println!("5. {}", report::ending(&recording));
    Ok(())
}

fn say_how_to_reach(cluster: &Cluster) -> Result<()> {
    let [node] = cluster.first();
    let url = format!("http://{}", node.address());
    println!("\nThe cluster is serving. From another terminal:");
    println!(r#"   curl -X PUT -d '{{"value":"x"}}' {url}/kv/key"#);
    println!("   curl {url}/kv/key");
    println!("   {} --endpoint {url} status", program("kvctl")?.display());
    println!("   demo/kill_node.sh node-2");
    println!("   demo/simulate_partition.sh node-2");
    println!("Logs are in {}. Ctrl-C stops everything and deletes the data.", cluster.scratch.logs().display());
    Ok(())
}

async fn serve_injection(cluster: &Cluster, mut stream: UnixStream) -> Result<()> {
    let mut request = Vec::new();
    timeout(Duration::from_secs(10), (&mut stream).take(MAX_INJECTION_BYTES).read_to_end(&mut request)).await??;
    // Another `local` sends nothing: it only wants to know whether this one is there.
    if !request.is_empty() {
        let outcome = carry_out(cluster, serde_json::from_slice(&request)?).await.map_err(|error| format!("{error:#}"));
        stream.write_all(&serde_json::to_vec(&outcome)?).await?;
    }
    Ok(())
}

async fn carry_out(cluster: &Cluster, Injection { fault, node, duration }: Injection) -> Result<String> {
    let node = cluster.node(node)?;
    println!("{fault:?} of {} for {duration:?}", node.id);
    fault.begin(cluster, &node).await?;
    sleep(duration).await;
    fault.end(cluster, &node).await?;
    cluster.settled().await?;
    members(cluster).await
}

pub async fn inject(injection: Injection) -> Result<()> {
    let mut stream =
        UnixStream::connect(socket_path()?).await.context("no local cluster is running; try `make local`")?;
    stream.write_all(&serde_json::to_vec(&injection)?).await?;
    stream.shutdown().await?;
    println!("{:?} of {} for {:?}...", injection.fault, injection.node, injection.duration);
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).await?;
    let outcome: Result<String, String> = serde_json::from_slice(&answer).context("the local cluster went away")?;
    print!("It is back, and the cluster has settled:\n{}", outcome.map_err(|error| anyhow!(error))?);
    Ok(())
}
