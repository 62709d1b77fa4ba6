//! `kvctl backup` and `kvctl restore`, with S3.

use std::{
    fs,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream},
    process::Command,
};
use understudy_e2e::{Node, port::Port, process::Process};

use super::{
    Kvctl,
    backup::{backed_up, entries_of, fill},
    client_of, exit,
    proxy::Proxy,
};

#[tokio::test]
async fn instance_metadata_is_asked_only_when_the_user_says_so() -> Result<()> {
    let (node, decoy) = (Node::alone(&[]).await?, TcpListener::bind("127.0.0.1:0").await?);
    let url = format!("http://{}", decoy.local_addr()?);
    let kvctl = Kvctl::at(&node).with("AWS_ENDPOINT_URL", &url).with("AWS_METADATA_ENDPOINT", &url);
    let first_request = async || {
        let mut start = [0; 21];
        decoy.accept().await?.0.read_exact(&mut start).await?;
        anyhow::Ok(String::from_utf8_lossy(&start).into_owned())
    };

    for incomplete in [kvctl.clone(), kvctl.with("AWS_ACCESS_KEY_ID", ""), kvctl.with("AWS_ROLE_ARN", "role")] {
        tokio::select! {
            biased;
            request = first_request() => bail!("it sent {:?}", request?),
            run = incomplete.fails("backup s3://bucket/demo", exit::USAGE, "no S3 credentials") => run?,
        };
    }
    tokio::select! {
        request = first_request() => assert_eq!(request?, "PUT /latest/api/token"),
        run = kvctl.run("backup s3://bucket/demo --s3-instance-credentials") => bail!("{}", run?),
    }
    Ok(())
}

#[tokio::test]
async fn a_backup_outlasts_a_minute_in_which_s3_is_unavailable() -> Result<()> {
    let (node, began) = (Node::alone(&[]).await?, Arc::new(OnceLock::new()));
    let is_down = move || began.get_or_init(Instant::now).elapsed() < Duration::from_secs(60);
    // An empty cluster's backup is one PUT, so any server that then says 200 with an ETag will do.
    let s3 = Proxy::to(&node, move |_| Box::pin(std::future::ready(Err(if is_down() { 503 } else { 200 })))).await?;
    let kvctl = Kvctl::at(&node).with("AWS_ENDPOINT_URL", format!("http://{}", s3.address));
    let run =
        kvctl.with("AWS_ACCESS_KEY_ID", "key").with("AWS_SECRET_ACCESS_KEY", "secret").run("backup s3://b/p").await?;
    ensure!(run.code == Some(0) && run.stderr.matches("is tried again").count() == 1, "{run}");
    Ok(())
}

#[tokio::test]
#[ignore = "builds an S3 server, which takes minutes the first time; `make e2e` runs it"]
async fn backups_in_s3_are_kept_checked_and_restored() -> Result<()> {
    let source = Node::alone(&[]).await?;
    let (target, port, bucket) =
        (Node::new(&source.scratch, "target")?, Port::reserve()?, source.scratch.path("s3/bucket"));
    target.start_ready().await?;
    fs::create_dir_all(&bucket)?;
    let installed = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/s3/install")).output().await?;
    ensure!(installed.status.success(), "{}", String::from_utf8_lossy(&installed.stderr));
    let program = String::from_utf8(installed.stdout)?.trim().into();
    let server = Process::new(program, [source.scratch.path("s3")], source.scratch.log("s3"));
    server.set("--host", "127.0.0.1").set("--port", port.address().port());
    server.set("--access-key", "key").set("--secret-key", "secret");
    server.spawn_until(async || Ok(TcpStream::connect(port.address()).await.map(drop)?)).await?;
    let [from, to] = [&source, &target].map(|node| {
        let kvctl = Kvctl::at(node).with("AWS_ENDPOINT_URL", format!("http://{port}"));
        kvctl.with("AWS_ACCESS_KEY_ID", "key").with("AWS_SECRET_ACCESS_KEY", "secret")
    });

    to.fails("restore s3://bucket/a/demo", exit::NOT_FOUND, "no backup").await?;
    from.with("AWS_SECRET_ACCESS_KEY", "wrong").fails("backup s3://bucket/a/demo", exit::DENIED, "s3://bucket").await?;
    let retired = backed_up(&from, "s3://bucket/a/demo").await?;
    fill(&client_of(source.address())?).await?;
    let name = backed_up(&from, "s3://bucket/a/demo/ --keep 1").await?;
    to.fails(&format!("restore s3://bucket/a/demo/{retired}"), exit::NOT_FOUND, "no backup").await?;

    let part = bucket.join(format!("a/demo/{name}/part-000001"));
    let intact = fs::read_to_string(&part).context("the second part")?;
    fs::write(&part, intact.replace("1.10", "1.11"))?;
    to.fails("restore s3://bucket/a/demo", exit::BAD_DATA, "fails its checksum").await?;
    assert_eq!(entries_of(&target).await?, []);

    fs::write(&part, intact)?;
    assert_eq!(to.json("restore s3://bucket/a/demo").await?["name"], name);
    assert_eq!(entries_of(&target).await?, entries_of(&source).await?);
    Ok(())
}
