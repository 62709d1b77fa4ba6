//! The pod of a ZooKeeper server. It relies on nothing in the image but `zkServer.sh` and the bash that runs it.

use serde_json::{Value, json};

use super::{
    merged,
    pod::{self, Wiring},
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

pub(super) fn template(cluster: &Cluster) -> Value {
    let zookeeper = &cluster.spec.zookeeper;
    let pod = cluster.pod(Set::Zookeeper);
    // A KvCluster made again over old volumes may have another ensemble size, and its members restore the layout.
    let data_dir = format!("/data/{}", cluster.uid);
    let mut wiring = Wiring::default();
    wiring.mount_claim_template();
    wiring.mount("tmp", "/tmp", json!({"emptyDir": {}}));
    wiring.set_from_field("POD_NAME", "metadata.name");
    wiring.set("CONFIGURATION", configuration(cluster, &data_dir));
    wiring.set("DATA_DIR", data_dir);
    wiring.set("ZOO_LOG_DIR", "/tmp");
    wiring.set("JVMFLAGS", JVM_FLAGS);
    wiring.set("JMXDISABLE", true);
    let default_resources = json!({"requests": {"cpu": "50m", "memory": "256Mi"}});
    let container = json!({
        "name": "zookeeper",
        "image": zookeeper.image,
        "command": ["bash", "-c", pod::verbatim(START)],
        "env": wiring.env,
        "ports": [
            {"name": "client", "containerPort": ZOOKEEPER_PORT},
            {"name": "quorum", "containerPort": QUORUM_PORT},
            {"name": "election", "containerPort": ELECTION_PORT},
        ],
        "resources": zookeeper.resources.as_ref().map_or(default_resources, |resources| json!(resources)),
        "volumeMounts": wiring.mounts,
        "readinessProbe": {"exec": {"command": ["bash", "-c", HAS_QUORUM]}, "periodSeconds": 3, "timeoutSeconds": 5},
    });
    let template = pod::template(cluster, Component::Zookeeper, pod, UID, container);
    merged(merged(template, json!({"spec": {"volumes": wiring.volumes}})), pod::spread(cluster, Set::Zookeeper, pod))
}

/// Sessions expire on a tick, so it is short; the limits are in ticks, so they are long.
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
