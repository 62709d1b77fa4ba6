//! Watchers that use a stock Python library through the Service, and writes for them to follow.

use std::{collections::BTreeMap, env, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio::time::sleep;
use understudy_e2e::{
    Endpoint, eventually,
    kubernetes::{Store, in_checkout},
    process::Process,
    scratch::Scratch,
};

const LEVELS: [&str; 2] = ["one", "linearizable"];

/// Runs `faults` while keys are put and deleted. No watcher may be reset, and each must end with what is stored.
pub async fn stay_exact_through(store: &Store, faults: impl Future<Output = Result<()>>) -> Result<()> {
    let (service, scratch, token) = (store.service().await?, Scratch::named("watchers")?, store.token("read").await?);
    let python = PathBuf::from(env::var("E2E_PYTHON").context("run this through `make e2e`")?).join("python");
    let start = |level| {
        let url = format!("http://{}/watch?prefix=watched/&consistency={level}", service.address());
        let process =
            Process::new(python.clone(), [in_checkout("e2e/web-tools/watcher.py"), url.into()], scratch.log(level));
        process.set("TOKEN", &token).set("no_proxy", "*").spawn().map(|()| process)
    };
    let watchers = LEVELS.into_iter().map(start).collect::<Result<Vec<_>>>()?;
    tokio::select! {
        outcome = faults => outcome?,
        outcome = keep_writing(&service) => outcome?,
    }

    let mut asked = 0;
    for (watcher, level) in watchers.iter().zip(LEVELS) {
        let streams = eventually(&format!("the mirror at {level} is exact"), async || {
            ensure!(watcher.is_running(), "it has ended: {}", watcher.log());
            let mut stored = BTreeMap::new();
            for key in service.list("watched/key", 1000).await? {
                stored.insert(key.clone(), service.get(&key).await?);
            }
            asked += 1;
            service.put("watched/report", asked).await?;
            let report = watcher.logged(&[&format!(r#"{{"asked": {asked},"#)]).await?;
            ensure!(stored.len() > 20 && report["mirror"] == json!(stored), "{report}");
            Ok::<Value, _>(report["streams"].clone())
        })
        .await?;
        ensure!(streams.as_u64() > Some(1), "the watcher at {level} never had to resume");
        println!("  the watcher at {level} has an exact mirror, after {streams} streams");
    }
    Ok(())
}

/// Few keys are written twice in the time of a fault, so that an event which is missed stays missed.
async fn keep_writing(service: &Endpoint) -> Result<()> {
    for number in 0.. {
        match number % 4 {
            3 => service.delete(&format!("watched/key{}", number / 2)).await?,
            _ => service.put(&format!("watched/key{number}"), number).await?,
        };
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
