//! More than a node was set up for.

use anyhow::{Result, ensure};
use futures::future::{select_all, try_join_all};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use understudy_cluster::api::{Consistency, MAX_BODY_BYTES, MAX_VALUE_BYTES, code};
use understudy_e2e::{
    Cluster, Dataset, Endpoint, Node, Workload, cluster::HEARTBEAT_TIMEOUT, process::allow_many_sockets,
    scratch::Scratch, throughout,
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
async fn uploads_that_stall_are_closed_to_make_room_and_take_no_more_memory_than_the_budget() -> Result<()> {
    let node = capped_node().await?;
    let head = format!("PUT /kv/k?raw HTTP/1.1\r\ncontent-length: {MAX_VALUE_BYTES}\r\n\r\n");
    let unfinished = head + &"x".repeat(MAX_VALUE_BYTES - 1);
    let mut senders = Vec::new();
    // More than the cap, if the node kept them all.
    for _ in 0..40 {
        let mut stream = TcpStream::connect(node.address()).await?;
        stream.write_all(unfinished.as_bytes()).await?;
        senders.push(stream);
        node.put("small", 1).await?;
    }
    assert!(!matches!(senders[0].read(&mut [0]).await, Ok(1)), "the first was answered, and not closed");
    node.send("PUT", "/kv/large", vec![b'?'; MAX_VALUE_BYTES]).await?.error(code::INVALID_JSON).map(drop)
}

#[tokio::test]
async fn large_requests_behind_a_member_that_hangs_get_a_503_with_retry_after() -> Result<()> {
    let builder = Cluster::of(2).nodes_with("--memory-limit", "64MiB").nodes_with("--request-timeout", "30s");
    let cluster = builder.start().await?;
    let [node, frozen] = cluster.first();
    frozen.process.freeze()?;
    let puts = (0..4).map(|_| Box::pin(node.send("PUT", "/kv/large?raw", vec![1; 1 << 20])));
    let refused = select_all(puts).await.0?;
    refused.error(code::OVERLOADED)?;
    assert_eq!((refused.header("retry-after"), refused.header("connection")), (Some("1"), Some("close")));
    Ok(())
}

#[tokio::test]
async fn readers_that_stall_hold_up_nobody_and_one_that_is_slow_and_steady_gets_all() -> Result<()> {
    let (node, data) = (Node::alone(&[("--memory-limit", "256MiB")]).await?, Dataset::new(20, 1 << 20));
    data.put(&node).await?;
    let gets = json!(Vec::from_iter((0..20).map(|index| json!({"op": "GET", "key": data.key(index)})))).to_string();
    let ask = async || {
        let mut stream = TcpStream::connect(node.address()).await?;
        let head = format!("POST /batch HTTP/1.1\r\nconnection: close\r\ncontent-length: {}\r\n\r\n", gets.len());
        stream.write_all((head + &gets).as_bytes()).await?;
        let mut status = [0; 12];
        stream.read_exact(&mut status).await?;
        ensure!(&status == b"HTTP/1.1 200", "{}", String::from_utf8_lossy(&status));
        Ok(stream)
    };
    let large_requests_go_on = async || {
        node.put("large", data.value(0)).await?;
        ensure!(node.get(&data.key(1)).await? == Some(data.value(1).into()));
        Ok(())
    };
    let mut stalled = Vec::new();
    for _ in 0..3 {
        stalled.push(ask().await?);
        large_requests_go_on().await?;
    }
    drop(stalled);

    let (mut steady, mut answer) = (ask().await?, Vec::new());
    while (&mut steady).take(2 << 20).read_to_end(&mut answer).await? > 0 {
        large_requests_go_on().await?;
    }
    assert!(answer.len() > 16 << 20 && answer.ends_with(b"}]}"), "the answer broke off at {}", answer.len());
    Ok(())
}

#[tokio::test]
async fn a_value_that_any_member_cannot_hold_is_refused_with_the_limit_that_it_needs() -> Result<()> {
    let cluster = Cluster::of(2).prepare().await?;
    let [roomy, small] = cluster.first();
    small.process.set("--memory-limit", "128MiB");
    cluster.start_all().await?;
    for node in [&**roomy, &**small, &roomy.with_header("if-none-match", "*")] {
        let refusal = node.send("PUT", "/kv/k?raw", vec![1; 3 << 20]).await?.error(code::TOO_LARGE)?.message;
        assert!(refusal.contains("node-1 allows 2097152") && refusal.contains("192 MiB"), "{refusal}");
    }
    let puts =
        [3 << 20, 2_000_000].map(|bytes| json!({"op": "PUT", "key": bytes.to_string(), "value": "x".repeat(bytes)}));
    let answer: Value = roomy.post("/batch", json!(puts)).await?;
    assert_eq!([&answer["results"][0]["status"], &answer["results"][1]["status"]], [413, 200]);
    assert_eq!(small.list("", 10).await?, ["2000000"]);
    Ok(())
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
    let newcomer = Endpoint::without_keep_alive(crowded.address());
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
    // Together these are several times the budget for bodies, and the last ones are the largest that it takes.
    try_join_all((0..16).map(|index| exchange(index, 500_000))).await?;
    try_join_all((16..24).map(|index| exchange(index, 1 << 20))).await?;
    let over_the_budget =
        Vec::from_iter((0..6).map(|_| json!({"op": "PUT", "key": "k", "value": "x".repeat(500_000)})));
    assert_eq!(quorum.post::<Value>("/batch", over_the_budget.into()).await?["results"][5]["status"], 200);

    let gets = Vec::from_iter((0..16).map(|index| json!({"op": "GET", "key": index.to_string()})));
    let answer: Value = serde_json::from_slice(&quorum.send("POST", "/batch", json!(gets).to_string()).await?.body)?;
    let statuses = Vec::from_iter((0..16).map(|index| answer["results"][index]["status"].clone()));
    assert_eq!(statuses, [[200; 5].as_slice(), &[413; 11]].concat(), "the answer ends past 2 MiB");

    // An upload that stalls gives back the room that it has not used.
    let mut stalled = TcpStream::connect(node.address()).await?;
    let head = "PUT /kv/stalled?raw HTTP/1.1\r\ncontent-length: 1000000\r\n\r\n";
    stalled.write_all(&[head.as_bytes(), &[1; 20_000]].concat()).await?;
    for index in 0..3 {
        exchange(index, 500_000).await?;
    }
    stalled.write_all(&vec![1; 980_000]).await?;
    let mut status = [0; 12];
    stalled.read_exact(&mut status).await?;
    assert_eq!(String::from_utf8_lossy(&status), "HTTP/1.1 200");

    node.process.set("--memory-limit", "63MiB");
    let said = refusal(&node).await?;
    assert!(said.contains("63.0 MiB is too little") && said.contains("at least 64.0 MiB"), "{said}");
    Ok(())
}
