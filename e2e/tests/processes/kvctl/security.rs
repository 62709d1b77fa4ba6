//! Tokens and HTTPS.

use std::fs;

use anyhow::Result;
use understudy_client::Client;
use understudy_e2e::{Node, eventually, network::Relay, scratch::Scratch, wait::PATIENCE};

use super::{Kvctl, exit};

#[tokio::test]
async fn each_command_works_with_the_weakest_token_that_should_do() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    let (anonymous, tokens) = (Kvctl::at(&node), node.scratch.tokens()?);
    fs::write(tokens.join("write"), "write-secret\nwrite-older\n")?;
    node.process.set("--token-dir", tokens.display());
    node.start_ready().await?;

    anonymous.fails("get k", exit::DENIED, "--token").await?;
    let wrong = anonymous.fails("get k --token hunter2", exit::DENIED, "").await?;
    assert!(!wrong.stderr.contains("hunter2"), "{wrong}");
    anonymous.fails("get k --token-file absent", exit::USAGE, "absent").await?;

    let reader = anonymous.with("KVCTL_TOKEN", "read-secret");
    reader.fails("put k v", exit::DENIED, "").await?;
    reader.fed("key,value\nk,v").fails("import", exit::DENIED, "nothing was stored").await?;
    anonymous.text("put k v --token-file tokens/write").await?;
    assert_eq!(reader.text("export").await?, "{\"key\":\"k\",\"value\":\"v\"}\n");
    reader.text("status").await?;
    assert!(!reader.text("--help").await?.contains("read-secret"));

    anonymous.fails("backup backups --token write-secret", exit::DENIED, "no backup was made").await?;
    assert_eq!(anonymous.json("backup backups --token-file tokens/admin").await?["entries"], 1);
    Ok(())
}

#[tokio::test]
async fn members_reached_by_ip_are_verified_against_the_endpoints_name() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    let tls = node.scratch.path("tls");
    let ours = rcgen::generate_simple_self_signed(["localhost".into()])?;
    fs::create_dir(&tls)?;
    fs::write(tls.join("tls.crt"), ours.cert.pem())?;
    fs::write(tls.join("tls.key"), ours.signing_key.serialize_pem())?;
    fs::write(tls.join("other.crt"), rcgen::generate_simple_self_signed(["localhost".into()])?.cert.pem())?;

    let service = Relay::to(node.address().parse()?).await?;
    let url = format!("https://localhost:{}", service.address().port());
    let named = Kvctl::at(&node).via(&url).with("KVCTL_CA_FILE", "tls/tls.crt");
    node.process.set("--tls-dir", tls.display()).spawn_until(async || named.text("put k v").await.map(drop)).await?;

    named.fails("get k --ca-file tls/other.crt", exit::UNAVAILABLE, "certificate").await?;
    let by_ip = named.via(format!("https://{}", node.address()));
    by_ip.fails("get k", exit::UNAVAILABLE, "certificate").await?;
    assert_eq!(by_ip.text("get k --tls-server-name localhost").await?, "v");

    let client = Client::builder().endpoint(url).ca_pem(ours.cert.pem()).timeout(PATIENCE).build()?;
    client.put("k", "w").await?;
    drop(service);
    let item = eventually("the member answers by its IP", async || Ok(client.get("k").await?)).await?;
    assert_eq!(item.map(|item| item.bytes().clone()), Some("\"w\"".into()));
    Ok(())
}
