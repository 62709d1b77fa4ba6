//! The latest release, built from Git history.

use std::{fs, path::PathBuf};

use anyhow::Result;

use crate::process::install;

pub struct Release {
    folder: PathBuf,
    pub version: String,
}

impl Release {
    /// Builds it first if that has not been done.
    pub async fn latest() -> Result<Self> {
        Self::installed(&[]).await
    }

    /// For benchmarks. It has only `kv-node`.
    pub async fn optimised() -> Result<Self> {
        Self::installed(&["optimised"]).await
    }

    async fn installed(arguments: &[&str]) -> Result<Self> {
        let folder = install("release/install", arguments).await?;
        Ok(Self { version: fs::read_to_string(folder.join("version"))?.trim().into(), folder })
    }

    /// The folder with `kv-node`, `kv-operator` and `kvctl`.
    pub fn programs(&self) -> PathBuf {
        self.folder.join("bin")
    }

    pub fn chart(&self) -> PathBuf {
        self.folder.join("chart")
    }
}
