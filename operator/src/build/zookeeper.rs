//! The pod of a ZooKeeper server. It relies on nothing in the image but `zkServer.sh` and the bash that runs it.

use k8s_openapi::api::core::v1::{Container, EmptyDirVolumeSource, ExecAction, PodTemplateSpec, Probe, Volume};

use super::{
    container::{Environment, command, port, requests, verbatim},
    pod,
};
use crate::cluster::{Cluster, Component, Set, ZOOKEEPER_PORT};

pub(super) const QUORUM_PORT: u16 = 2888;
pub(super) const ELECTION_PORT: u16 = 3888;

/// The official image has this user, but does not switch to it by itself.
const UID: u32 = 1000;

const START: &str = r#"set -eu
mkdir -p "$DATA_DIR"
id=${POD_NAME##*-}
echo "$((id + 1))" >"$DATA_DIR/myid"
printf '%s' "$CONFIGURATION" >/tmp/zoo.cfg
exec zkServer.sh start-foreground /tmp/zoo.cfg"#;

/// `ruok` passes without a quorum; `srvr` has a mode only with one.
const HAS_QUORUM: &str = r#"exec 3<>/dev/tcp/127.0.0.1/2181 && echo srvr >&3 || exit 1
while read -r line; do [[ $line == Mode:* ]] && exit 0; done <&3
exit 1"#;

/// The short DNS cache follows peers to their new addresses. The rest suits a server that holds a few kilobytes.
const JVM_FLAGS: &str = "-Xmx256m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:+ExitOnOutOfMemoryError \
                         -Dsun.net.inetaddr.ttl=1 -Dsun.net.inetaddr.negative.ttl=1 \
                         -Dzookeeper.electionPortBindRetry=0 -Dzookeeper.fastleader.maxNotificationInterval=2000";

pub(super) fn template(cluster: &Cluster) -> PodTemplateSpec {
    let zookeeper = &cluster.spec.zookeeper;
    let pod = cluster.pod(Set::Zookeeper);
    // A KvCluster made again over old volumes may have another ensemble size, and its members restore the layout.
    let data_dir = format!("/data/{}", cluster.uid);
    let mut env = Environment::default();
    env.mount_claim_template();
    env.mount("tmp", "/tmp", Volume { empty_dir: Some(EmptyDirVolumeSource::default()), ..Default::default() });
    env.set_from_field("POD_NAME", "metadata.name");
    env.set("CONFIGURATION", configuration(cluster, &data_dir));
    env.set("DATA_DIR", data_dir);
    env.set("ZOO_LOG_DIR", "/tmp");
    env.set("JVMFLAGS", JVM_FLAGS);
    env.set("JMXDISABLE", true);
    let container = Container {
        name: "zookeeper".into(),
        image: Some(zookeeper.image.clone()),
        command: Some(command(&["bash", "-c", &verbatim(START)])),
        ports: Some(vec![port("client", ZOOKEEPER_PORT), port("quorum", QUORUM_PORT), port("election", ELECTION_PORT)]),
        resources: Some(zookeeper.resources.clone().unwrap_or_else(|| requests("50m", "256Mi"))),
        readiness_probe: Some(Probe {
            exec: Some(ExecAction { command: Some(command(&["bash", "-c", HAS_QUORUM])) }),
            period_seconds: Some(3),
            timeout_seconds: Some(5),
            ..Default::default()
        }),
        ..Default::default()
    };
    pod::in_set(cluster, Set::Zookeeper, pod::template(cluster, Component::Zookeeper, pod, UID, container, env))
}

/// Sessions expire only on a tick, so `tickTime` is short. `initLimit` and `syncLimit` count ticks, and are raised to
/// make up for that.
fn configuration(cluster: &Cluster, data_dir: &str) -> String {
    let settings = format!(
        "dataDir={data_dir}
clientPort={ZOOKEEPER_PORT}
tickTime=500
initLimit=40
syncLimit=10
minSessionTimeout=1000
maxSessionTimeout=60000
quorumListenOnAllIPs=true
admin.enableServer=false
4lw.commands.whitelist=srvr,mntr
preAllocSize=4096
snapCount=20000
autopurge.snapRetainCount=3
autopurge.purgeInterval=1
"
    );
    let servers = cluster.zookeeper_servers().zip(1..);
    servers.fold(settings, |text, (host, id)| text + &format!("server.{id}={host}:{QUORUM_PORT}:{ELECTION_PORT}\n"))
}
