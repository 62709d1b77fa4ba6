//! The `name: value` files of `/proc`.

use std::fs;

use anyhow::{Context, Result};

pub fn resident_mib(pid: u32) -> Result<f64> {
    mebibytes(&format!("/proc/{pid}/status"), "VmRSS")
}

pub fn peak_resident_mib(pid: u32) -> Result<f64> {
    mebibytes(&format!("/proc/{pid}/status"), "VmHWM")
}

/// Whether each of its threads is stopped, or has ended.
pub fn is_stopped(pid: u32) -> Result<bool> {
    let mut threads = fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
    let state = |thread: fs::DirEntry| field(&format!("{}/status", thread.path().display()), "State");
    Ok(threads.all(|thread| state(thread).map_or(true, |state| state.starts_with(['T', 't', 'Z', 'X']))))
}

pub fn mebibytes(path: &str, name: &str) -> Result<f64> {
    Ok(field(path, name)?.trim_end_matches(" kB").parse::<f64>()? / 1024.0)
}

pub fn field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path)?;
    let found = text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name);
    Ok(found.with_context(|| format!("{path} has no {name}"))?.1.trim().into())
}
