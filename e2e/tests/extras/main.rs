//! The tests that need more than Rust and ZooKeeper: a browser, curl, Python packages or Docker.
//! See `make test-extras`.

mod compose;
mod description;
mod getting_started;
mod page;

use std::{env, path::PathBuf};

use anyhow::{Context, Result};
use understudy_e2e::{Cluster, cluster::Builder, scratch::Scratch};

/// A program of the Python environment that `e2e/web-tools/install` makes.
fn python_program(name: &str) -> Result<PathBuf> {
    Ok(PathBuf::from(env::var("E2E_PYTHON").context("run this through `make test-extras`")?).join(name))
}

/// Starts a cluster that takes the tokens `admin-secret`, `write-secret` and `read-secret`.
async fn start_with_tokens(builder: Builder) -> Result<Cluster> {
    let scratch = Scratch::for_test()?;
    let folder = scratch.tokens()?;
    let cluster = builder.in_scratch(scratch).nodes_with("--token-dir", folder.display()).with_token("admin-secret");
    cluster.start().await
}
