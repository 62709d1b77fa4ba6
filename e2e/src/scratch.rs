//! Where the processes of one test keep their data and their logs.

use std::{
    env, fs,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result};
use tempfile::TempDir;

const TAIL_LINES: usize = 25;
const TAIL_LINE_CHARS: usize = 400;

/// The data goes when this is dropped. The logs stay in `target/<profile>/logs/<name>` until the next run.
pub struct Scratch {
    data: TempDir,
    logs: PathBuf,
    prints_logs: bool,
}

impl Scratch {
    /// Named after the running test. Its end prints the last lines of each log, which the test runner shows on failure.
    pub fn for_test() -> Result<Arc<Self>> {
        let test = thread::current().name().unwrap_or("unnamed").replace("::", ".");
        Self::create(&test, true)
    }

    pub fn named(name: &str) -> Result<Arc<Self>> {
        Self::create(name, false)
    }

    fn create(name: &str, prints_logs: bool) -> Result<Arc<Self>> {
        let logs = build_folder()?.join("logs").join(name);
        fs::remove_dir_all(&logs).ok();
        fs::create_dir_all(&logs).with_context(|| format!("making {}", logs.display()))?;
        Ok(Arc::new(Self { data: TempDir::with_prefix("understudy-")?, logs, prints_logs }))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.data.path().join(name)
    }

    /// Makes a folder for `--token-dir`, in which the token of each level is `<level>-secret`.
    pub fn tokens(&self) -> Result<PathBuf> {
        let folder = self.path("tokens");
        fs::create_dir(&folder)?;
        for level in ["admin", "write", "read"] {
            fs::write(folder.join(level), format!("{level}-secret\n"))?;
        }
        Ok(folder)
    }

    pub fn logs(&self) -> &Path {
        &self.logs
    }

    pub fn log(&self, process: &str) -> PathBuf {
        self.logs.join(format!("{process}.log"))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.prints_logs {
            for log in files_in(&self.logs) {
                eprintln!("--- the end of {}\n{}", log.display(), tail(&log));
            }
        }
    }
}

/// `target/<profile>`, whether the running program is a test or a binary.
pub fn build_folder() -> Result<PathBuf> {
    let mut folder = env::current_exe()?;
    folder.pop();
    if folder.ends_with("deps") {
        folder.pop();
    }
    Ok(folder)
}

pub(crate) fn tail(log: &Path) -> String {
    let bytes = fs::read(log).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<_> = text.lines().collect();
    let last = &lines[lines.len().saturating_sub(TAIL_LINES)..];
    last.iter().flat_map(|line| line.chars().take(TAIL_LINE_CHARS).chain(['\n'])).collect()
}

/// Every file below `folder`, in order. Files that vanish meanwhile are left out.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}
