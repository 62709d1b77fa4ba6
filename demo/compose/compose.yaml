# Three nodes, a standby, ZooKeeper and the standalone controller, to try out on one machine:
#
#   docker compose --file demo/compose/compose.yaml up --detach
#   curl -X PUT -d '{"value":"x"}' 127.0.0.1:8080/kv/key      # and open http://127.0.0.1:8080/ui
#   demo/kill_node.sh --compose node-1
#   demo/simulate_partition.sh --compose node-2
#   docker compose --file demo/compose/compose.yaml down --volumes
#
# There are no tokens, so the ports are published on loopback alone. docs/getting-started.md has a cluster with tokens.

x-cluster: &cluster
  UNDERSTUDY_ZOOKEEPER: zookeeper:2181
  UNDERSTUDY_CLUSTER: demo

x-node: &node
  image: understudy:compose
  # The controller's service builds it.
  pull_policy: never
  depends_on: [controller]
  restart: unless-stopped
  read_only: true
  environment:
    <<: *cluster
    UNDERSTUDY_DATA_DIR: /data
    UNDERSTUDY_LISTEN: 0.0.0.0:8080
    UNDERSTUDY_PEER_LISTEN: 0.0.0.0:8081
    UNDERSTUDY_INSECURE: "true"

services:
  node-0:
    <<: *node
    command: kv-node --id node-0 --advertise 127.0.0.1:8080 --peer-advertise node-0.internal
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["node-0:/data"]
    networks: {default: {}, peers: {aliases: [node-0.internal]}}

  node-1:
    <<: *node
    command: kv-node --id node-1 --advertise 127.0.0.1:8081 --peer-advertise node-1.internal
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["node-1:/data"]
    networks: {default: {}, peers: {aliases: [node-1.internal]}}

  node-2:
    <<: *node
    command: kv-node --id node-2 --advertise 127.0.0.1:8082 --peer-advertise node-2.internal
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["node-2:/data"]
    networks: {default: {}, peers: {aliases: [node-2.internal]}}

  standby-0:
    <<: *node
    command: kv-node --id standby-0 --advertise 127.0.0.1:8083 --peer-advertise standby-0.internal --standby
    ports: ["127.0.0.1:8083:8080"]
    volumes: ["standby-0:/data"]
    networks: {default: {}, peers: {aliases: [standby-0.internal]}}

  controller:
    image: understudy:compose
    build: ../..
    pull_policy: build
    depends_on: [zookeeper]
    restart: unless-stopped
    read_only: true
    command: kv-operator standalone --replicas 3
    environment: *cluster

  zookeeper:
    image: zookeeper:3.9
    restart: unless-stopped
    user: "1000:1000"
    entrypoint: [bash, -c, 'echo "$$CONFIGURATION" >/tmp/zoo.cfg && exec zkServer.sh start-foreground /tmp/zoo.cfg']
    volumes: ["zookeeper:/data"]
    environment:
      JVMFLAGS: -Xmx256m -XX:+UseSerialGC -XX:TieredStopAtLevel=1
      JMXDISABLE: "true"
      # A session expires on a tick, so a short one makes failover prompt.
      CONFIGURATION: |
        dataDir=/data
        clientPort=2181
        tickTime=500
        admin.enableServer=false
        autopurge.purgeInterval=1

networks:
  # Members reach each other only here, so that one can be cut off while clients and ZooKeeper still reach it.
  peers: {internal: true}

volumes: {node-0: {}, node-1: {}, node-2: {}, standby-0: {}, zookeeper: {}}
