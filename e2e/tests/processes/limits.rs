//! More than a node was set up for.

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use understudy_cluster::api::{Consistency, MAX_BODY_BYTES, MAX_VALUE_BYTES, code};
use understudy_e2e::{
    Cluster, Node, Workload, cluster::HEARTBEAT_TIMEOUT, eventually, process::allow_many_sockets, scratch::Scratch,
    throughout,
};

use crate::storage::refusal;

/// A node whose heap and stacks together cannot pass 512 MiB.
async fn capped_node() -> Result<Node> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    node.process.wrap(&["prlimit", "--data=536870912"]);
    node.process.set("TOKIO_WORKER_THREADS", 2);
    node.start_ready().await?;
    Ok(node)
}

#[tokio::test]
async fn input_past_each_limit_is_refused_within_a_memory_cap() -> Result<()> {
    let node = capped_node().await?;
    let nested = |depth| format!(r#"{{"value":{}{}}}"#, "[".repeat(depth), "]".repeat(depth));
    let tiny_operations = format!("[{}0]", r#"{"op":"GET","key":"k"},"#.repeat(200_000));
    let cases = [
        ("PUT", "/kv/k?raw", "x".repeat(MAX_BODY_BYTES + 1), code::TOO_LARGE),
        ("PUT", "/kv/k", "[".repeat(1 << 20).replacen('[', r#"{"value":"#, 1), code::INVALID_JSON),
        ("PUT", "/kv/k", nested(MAX_VALUE_BYTES / 2 + 1), code::TOO_LARGE),
        ("POST", "/batch", tiny_operations, code::TOO_LARGE),
        ("GET", "/kv?limit=10001", String::new(), code::INVALID_REQUEST),
        ("GET", "/kv?limit=99999999999999999999", String::new(), code::INVALID_REQUEST),
    ];
    for (method, path, body, code) in cases {
        node.send(method, path, body).await?.error(code)?;
    }
    for (head, status) in [("content-length: 999999999999999", "413"), (&format!("x: {}", "x".repeat(200_000)), "431")]
    {
        let mut stream = TcpStream::connect(node.address()).await?;
        stream.write_all(format!("PUT /kv/k HTTP/1.1\r\n{head}\r\n\r\n").as_bytes()).await?;
        let mut answer = [0; 12];
        stream.read_exact(&mut answer).await?;
        assert_eq!(String::from_utf8_lossy(&answer), format!("HTTP/1.1 {status}"));
    }
    assert_eq!(node.get("k").await?, None);
    Ok(())
}

#[tokio::test]
async fn too_many_large_bodies_at_once_get_a_503_with_retry_after_while_small_requests_go_on() -> Result<()> {
    let node = capped_node().await?;
    let head = format!("PUT /kv/k?raw HTTP/1.1\r\ncontent-length: {MAX_VALUE_BYTES}\r\n\r\n");
    let unfinished = head + &"x".repeat(MAX_VALUE_BYTES / 2);
    let large = || node.send("PUT", "/kv/large", vec![b'?'; MAX_VALUE_BYTES]);
    let mut senders = Vec::new();
    let refused = loop {
        ensure!(senders.len() < 32, "256 MiB of unfinished bodies were taken");
        let mut stream = TcpStream::connect(node.address()).await?;
        stream.write_all(unfinished.as_bytes()).await?;
        senders.push(stream);
        let reply = large().await?;
        if reply.error(code::INVALID_JSON).is_err() {
            break reply;
        }
    };
    refused.error(code::OVERLOADED)?;
    assert_eq!((refused.header("retry-after"), refused.header("connection")), (Some("1"), Some("close")));
    node.put("small", 1).await?;

    drop(senders);
    eventually("a large body is taken again", async || large().await?.error(code::INVALID_JSON).map(drop)).await
}

#[tokio::test]
async fn thousands_of_idle_and_slow_connections_starve_neither_clients_nor_heartbeats() -> Result<()> {
    allow_many_sockets()?;
    let cluster = Cluster::of(2).standbys(1).nodes_with("--max-connections", 1000).start().await?;
    let [crowded] = cluster.first();
    let mut lingering = Vec::new();
    for beginning in ["", "GET /kv/k HT", "PUT /kv/k HTTP/1.1\r\ncontent-length: 100\r\n\r\n{"].repeat(1000) {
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

#[tokio::test]
async fn under_a_memory_limit_large_requests_take_turns_and_one_too_small_is_refused() -> Result<()> {
    let cluster = Cluster::of(3).nodes_with("--memory-limit", "64MiB").start().await?;
    let [node] = cluster.first();
    assert_eq!(node.metric("memory_limit_bytes").await?, f64::from(64 << 20));
    let quorum = &node.at(Consistency::Quorum);
    let exchange = async |index: usize, bytes: usize| {
        let path = format!("/kv/{index}?raw");
        quorum.send("PUT", &path, vec![1; bytes]).await?.expect(200)?;
        ensure!(quorum.send("GET", &path, "").await?.expect(200)?.body.len() == bytes);
        Ok(())
    };
    // Together these are several times the budget for bodies, and the last ones are each over it alone.
    try_join_all((0..16).map(|index| exchange(index, 500_000))).await?;
    try_join_all((16..20).map(|index| exchange(index, 3_000_000))).await?;

    let gets = Vec::from_iter((0..16).map(|index| json!({"op": "GET", "key": index.to_string()})));
    let answer: Value = serde_json::from_slice(&quorum.send("POST", "/batch", json!(gets).to_string()).await?.body)?;
    let statuses = Vec::from_iter((0..16).map(|index| answer["results"][index]["status"].clone()));
    assert_eq!(statuses, [[200; 5].as_slice(), &[413; 11]].concat(), "the answer ends past 2 MiB");

    // An upload that stalls gives back the room that it has not used.
    let mut stalled = TcpStream::connect(node.address()).await?;
    let head = "PUT /kv/stalled?raw HTTP/1.1\r\ncontent-length: 3000000\r\n\r\n";
    stalled.write_all(&[head.as_bytes(), &[1; 20_000]].concat()).await?;
    for index in 0..3 {
        exchange(index, 500_000).await?;
    }
    stalled.write_all(&vec![1; 2_980_000]).await?;
    let mut status = [0; 12];
    stalled.read_exact(&mut status).await?;
    assert_eq!(String::from_utf8_lossy(&status), "HTTP/1.1 200");

    node.process.set("--memory-limit", "63MiB");
    let said = refusal(&node).await?;
    assert!(said.contains("63.0 MiB is too little") && said.contains("at least 64.0 MiB"), "{said}");
    Ok(())
}
