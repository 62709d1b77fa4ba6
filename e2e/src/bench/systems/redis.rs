//! Redis or Valkey: a primary and two replicas, each of which syncs every write before it answers.

use std::{fmt, fs, sync::Arc};

use anyhow::{Result, ensure};
use understudy_e2e::{eventually, port::Port, process::Process, scratch::Scratch};

use super::{System, Variables, install, poll, resp::Resp};

/// Beyond the durability that is compared, these only spare it work: no RDB snapshots, and no replica is cut off.
const SETTINGS: &str = "bind 127.0.0.1
appendonly yes
appendfsync always
save \"\"
repl-diskless-sync-delay 0
client-output-buffer-limit replica 0 0 0
";

pub struct Redis {
    /// The primary is the first.
    servers: Vec<(Process, Port)>,
    _scratch: Arc<Scratch>,
}

#[derive(Clone, Copy)]
pub enum RedisWay {
    Primary,
    /// Each write is followed by `WAITAOF 1 1`, so it is synced on the primary and on a replica. Valkey has that.
    WaitingForReplica,
    /// For reads only.
    AllServers,
}

impl fmt::Display for RedisWay {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            RedisWay::Primary => "Redis through its primary",
            RedisWay::WaitingForReplica => "Redis with WAITAOF",
            RedisWay::AllServers => "Redis through its primary and its replicas",
        })
    }
}

impl Redis {
    pub async fn start(variables: &Variables) -> Result<Self> {
        Self::of("redis-server", variables).await
    }

    pub async fn valkey() -> Result<Self> {
        Self::of("valkey-server", &Vec::new()).await
    }

    async fn of(program: &str, variables: &Variables) -> Result<Self> {
        let (scratch, program) = (Scratch::named(&format!("bench-{program}"))?, install(program).await?);
        let mut servers: Vec<(Process, Port)> = Vec::new();
        for name in ["primary", "replica-1", "replica-2"] {
            let (port, folder) = (Port::reserve()?, scratch.path(name));
            let mut settings = format!("{SETTINGS}port {}\ndir {folder:?}\n", port.address().port());
            if let Some((_, primary)) = servers.first() {
                settings += &format!("replicaof 127.0.0.1 {}\n", primary.address().port());
            }
            fs::create_dir(&folder)?;
            fs::write(folder.join("redis.conf"), settings)?;
            let process = Process::new(program.clone(), [folder.join("redis.conf")], scratch.log(name));
            for (name, value) in variables {
                process.set(name, value);
            }
            process
                .spawn_until(async || Ok(Resp::new(port.address()).info("replication", "role").await.map(drop)?))
                .await?;
            servers.push((process, port));
        }
        for (_, port) in &servers[1..] {
            eventually("a Redis replica follows its primary, and logs", async || {
                let mut replica = Resp::new(port.address());
                ensure!(replica.info("replication", "master_link_status").await? == "up", "it has no link");
                ensure!(replica.info("persistence", "aof_enabled").await? == "1", "it keeps no log");
                ensure!(replica.info("persistence", "aof_rewrite_in_progress").await? == "0", "it is starting its log");
                Ok(())
            })
            .await?;
        }
        Ok(Self { servers, _scratch: scratch })
    }

    /// `product` is `redis` or `valkey`.
    pub async fn version(&self, product: &str) -> Result<String> {
        Ok(Resp::new(self.servers[0].1.address()).info("server", &format!("{product}_version")).await?)
    }
}

impl System for Redis {
    type Session = Resp;
    type Way = RedisWay;
    const FILLING: RedisWay = RedisWay::Primary;

    async fn sessions(&self, way: RedisWay, count: usize) -> Result<Vec<Resp>> {
        let servers = match way {
            RedisWay::Primary | RedisWay::WaitingForReplica => &self.servers[..1],
            RedisWay::AllServers => &self.servers,
        };
        let connect = if matches!(way, RedisWay::WaitingForReplica) { Resp::waiting_for_replica } else { Resp::new };
        Ok(servers.iter().cycle().take(count).map(|(_, port)| connect(port.address())).collect())
    }

    async fn wait_for_replicas(&self) -> Result<()> {
        let offset = async |server: &mut Resp| -> Result<u64> {
            Ok(server.info("replication", "master_repl_offset").await?.parse()?)
        };
        let mut servers = self.sessions(RedisWay::AllServers, self.servers.len()).await?;
        let goal = offset(&mut servers[0]).await?;
        for replica in &mut servers[1..] {
            poll("a Redis replica has caught up", async || Ok(offset(replica).await? >= goal)).await?;
        }
        Ok(())
    }

    fn pids(&self) -> Result<Vec<u32>> {
        super::pids(self.servers.iter().map(|(process, _)| process))
    }
}
