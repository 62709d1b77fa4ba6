//! What becomes of the processes that `lock` and `watch` start.

mod lock;
mod terminal;
mod watch;

use std::fs;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal};
use understudy_e2e::{
    Node, eventually,
    process::{Process, program, send_signal},
    procfs,
};

use super::Kvctl;

/// Runs until the file `finish` appears. A signal makes it clean up, which takes a moment and lasts while the file
/// `linger` exists. It also ends when the test's folder is removed, or after some minutes, so that no failure leaks it.
const WORK: &str = r#"
for name in HUP INT QUIT TERM USR1 USR2 ALRM; do
    trap "echo $name >>signals; sleep 0.2; while [ -e linger ]; do sleep 0.05; done; echo >cleaned; exit 7" $name
done
echo $$ >started
turns=0
while [ ! -e finish ] && [ -e work ] && [ $((turns += 1)) -lt 6000 ]; do sleep 0.05; done
"#;

/// Ways in which a shell can start the work.
const SHAPES: [&str; 5] = [
    "sh work; true",
    // In a process group of its own.
    "timeout 300 sh -c 'sh work; true'; true",
    "setsid sh work; true",
    // A daemon, whose parent has ended.
    "(setsid sh work &); sleep 300",
    "sh work &",
];

/// A node, and its scratch folder with the script `work`.
struct Bed {
    node: Node,
    kvctl: Kvctl,
}

impl Bed {
    async fn new() -> Result<Self> {
        let node = Node::alone(&[]).await?;
        let kvctl = Kvctl::at(&node);
        fs::write(kvctl.path("work"), WORK)?;
        Ok(Self { node, kvctl })
    }

    /// `kvctl ARGUMENTS -- sh -c SCRIPT`, run through `wrapper` with no signal ignored. It first clears the last run's files.
    fn start(&self, wrapper: &[&str], arguments: &str, script: &str) -> Result<Process> {
        for name in ["started", "signals", "cleaned", "finish"] {
            fs::remove_file(self.kvctl.path(name)).ok();
        }
        let words = arguments.split(' ').chain(["--", "sh", "-c", script]);
        let process = Process::new(program("kvctl")?, words, self.node.scratch.log("kvctl"));
        let folder = format!("--chdir={}", self.kvctl.folder.display());
        process.wrap(&[&["env", "--default-signal", &folder], wrapper].concat());
        process.set("KVCTL_ENDPOINT", self.node.address()).spawn()?;
        Ok(process)
    }

    /// The same without a terminal, even if the tests have one. It waits until the work has begun.
    async fn working(&self, arguments: &str, script: &str) -> Result<(Process, Pid)> {
        let process = self.start(&["setsid"], arguments, script)?;
        Ok((process, self.work().await?))
    }

    async fn work(&self) -> Result<Pid> {
        Pid::from_raw(self.written("started").await?.parse()?).context("no process id")
    }

    /// Waits for a file that ends with a whole line.
    async fn written(&self, name: &str) -> Result<String> {
        eventually(&format!("{name} is written"), async || {
            Ok(fs::read_to_string(self.kvctl.path(name))?.strip_suffix('\n').context("not yet whole")?.into())
        })
        .await
    }

    fn has(&self, name: &str) -> bool {
        self.kvctl.path(name).exists()
    }

    fn create(&self, name: &str) -> Result<()> {
        Ok(fs::write(self.kvctl.path(name), "")?)
    }

    fn remove(&self, name: &str) -> Result<()> {
        Ok(fs::remove_file(self.kvctl.path(name))?)
    }
}

fn is_running(id: Pid) -> bool {
    procfs::field(&format!("/proc/{id}/status"), "State").is_ok_and(|state| !state.starts_with(['Z', 'X']))
}

async fn ends(id: Pid) -> Result<()> {
    eventually("the work has ended", async || {
        ensure!(!is_running(id));
        Ok(())
    })
    .await
}

fn signal_supervisor(work: Pid, signal: Signal) -> Result<()> {
    let mut id = work;
    while procfs::field(&format!("/proc/{id}/status"), "Name")? != "kv-supervisor" {
        id = Pid::from_raw(procfs::field(&format!("/proc/{id}/status"), "PPid")?.parse()?).context("no supervisor")?;
    }
    send_signal(id, signal)
}
