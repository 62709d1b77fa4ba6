//! `kvctl bench`.

use anyhow::Result;
use understudy_client::Client;
use understudy_e2e::{Node, wait::PATIENCE};
use understudy_load::{self as load, Data, Order, Workload};

use super::{Kvctl, exit};

#[tokio::test]
async fn bench_counts_what_the_node_served_and_deletes_only_its_own_keys() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("mine", 1).await?;
    let bench = "bench --keys 50 --connections 4 --duration 1h --requests 200";

    let report = Kvctl::at(&node).json(&format!("{bench} --zipfian")).await?;
    let count = |name: &str| report[name].as_f64().unwrap_or(f64::NAN);
    assert_eq!((count("reads") + count("writes"), count("errors")), (200.0, 0.0), "{report}");
    assert_eq!(node.metric(r#"requests_total{operation="get"}"#).await?, count("reads"));
    assert_eq!(node.list("", 100).await?, ["mine"]);

    let report = Kvctl::at(&node).json(&format!("{bench} --reads 0 --batch 3 --rate 2000 --keep")).await?;
    assert_eq!(report["writes"], 600, "{report}");
    assert_eq!(node.list("_bench/", 100).await?.len(), 50);

    let report = Kvctl::at(&node).json(&format!("{bench} --value-size 100KiB")).await?;
    assert_eq!(report["errors"], 0, "{report}");
    Kvctl::at(&node).fails("bench --prefix a?b", exit::USAGE, "letters").await.map(drop)
}

#[tokio::test]
async fn the_generator_counts_a_wrong_or_missing_value_as_an_error() -> Result<()> {
    let (node, data) = (Node::alone(&[]).await?, Data::new("k", 10, 20));
    let sessions = || Client::builder().endpoint(node.address()).sessions(2);
    load::fill(sessions()?, &data, PATIENCE).await?;
    node.put(&data.key(3), String::from_utf8(data.value(4).into())?).await?;
    node.delete(&data.key(7)).await?;

    let (order, timeout) = (Order::Sequential, PATIENCE);
    let workload = Workload { data, order, read_percent: 100, keys_per_write: 1, rate: None, requests: 10, timeout };
    let report = load::run(sessions()?, &workload, std::future::pending()).await?;
    assert_eq!((report.reads, report.errors), (8, 2), "{report:?}");
    Ok(())
}
