//! Child processes that never outlive the program that started them.

use std::{
    collections::BTreeMap,
    env,
    ffi::{OsStr, OsString},
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use tokio::time::timeout;

use crate::{
    eventually, procfs,
    scratch::{build_folder, tail},
    wait::PATIENCE,
};

/// The path of `kv-node`, `kv-operator` or `kvctl`: beside the running program, or in the folder `E2E_PROGRAMS`.
pub fn program(name: &str) -> Result<PathBuf> {
    let path = env::var_os("E2E_PROGRAMS").map_or_else(build_folder, |folder| Ok(folder.into()))?.join(name);
    ensure!(path.exists(), "{} is missing; build it with `cargo build --workspace`", path.display());
    Ok(path)
}

/// Runs one of the project's programs to its end.
pub async fn run(name: &str, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<Output> {
    let mut command = tokio::process::Command::from(command(&program(name)?)?);
    let output = command.args(arguments).kill_on_drop(true).output();
    Ok(timeout(PATIENCE, output).await.with_context(|| format!("{name} did not end"))??)
}

/// A command whose process ends with this program, and that takes no Understudy settings from the environment.
pub fn command(program: &Path) -> Result<Command> {
    let mut command = Command::new(program);
    command.process_group(doomed_group()?).stdin(Stdio::null());
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"UNDERSTUDY_")) {
        command.env_remove(name);
    }
    Ok(command)
}

/// Runs one of the install scripts under `e2e/`, and returns the path that it prints.
pub async fn install(script: &str, arguments: &[&str]) -> Result<PathBuf> {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join(script);
    let child = tokio::process::Command::new(&script).args(arguments).stdout(Stdio::piped()).spawn();
    let output = child.with_context(|| format!("running {}", script.display()))?.wait_with_output().await?;
    ensure!(output.status.success(), "{} {arguments:?} ended in {}", script.display(), output.status);
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// Raises the limit on open files as far as it goes, for this program and those that it starts.
pub fn allow_many_sockets() -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

/// After SIGSTOP it waits for the process to stand still. Its other threads run on until the one that takes the signal
/// gets a core, which on a busy machine is time enough to answer a request.
pub fn send_signal(pid: Pid, signal: Signal) -> Result<()> {
    kill_process(pid, signal)?;
    let began = Instant::now();
    while signal == Signal::STOP && !procfs::is_stopped(pid.as_raw_pid().cast_unsigned())? {
        ensure!(began.elapsed() < PATIENCE, "the process {pid} does not stop");
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// A process group whose leader kills it when its input closes, which happens however this program ends.
fn doomed_group() -> Result<i32> {
    static LEADER: Mutex<Option<Child>> = Mutex::new(None);
    let mut leader = LEADER.lock();
    if let Some(leader) = &*leader {
        return Ok(leader.id().cast_signed());
    }
    let mut shell = Command::new("sh");
    // The kernel sends SIGHUP to an orphaned group with a frozen member, and the leader must outlast that.
    shell.args(["-c", "trap '' HUP; read -r _; kill -s KILL 0"]).process_group(0);
    shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    Ok(leader.insert(shell.spawn()?).id().cast_signed())
}

/// A server that can be started again and again, with its output appended to one log. Dropping it kills it.
pub struct Process {
    program: Mutex<PathBuf>,
    arguments: Vec<OsString>,
    log: PathBuf,
    settings: Mutex<BTreeMap<String, String>>,
    wrapper: Mutex<Vec<OsString>>,
    child: Mutex<Option<Child>>,
}

impl Process {
    /// Does not start it.
    pub fn new(program: PathBuf, arguments: impl IntoIterator<Item = impl Into<OsString>>, log: PathBuf) -> Self {
        let arguments = arguments.into_iter().map(Into::into).collect();
        Self {
            program: program.into(),
            arguments,
            log,
            settings: Mutex::default(),
            wrapper: Mutex::default(),
            child: Mutex::default(),
        }
    }

    /// From the next start on, passes a `--flag` (alone if `value` is empty) or sets a `VARIABLE`.
    pub fn set(&self, name: &str, value: impl ToString) -> &Self {
        self.settings.lock().insert(name.into(), value.to_string());
        self
    }

    pub fn unset(&self, name: &str) -> &Self {
        self.settings.lock().remove(name);
        self
    }

    /// From the next start on, runs this program instead.
    pub fn use_program(&self, program: PathBuf) -> &Self {
        *self.program.lock() = program;
        self
    }

    /// From the next start on, runs it through a command that ends by executing its remaining arguments.
    pub fn wrap(&self, wrapper: &[&str]) {
        *self.wrapper.lock() = wrapper.iter().map(Into::into).collect();
    }

    /// Starts it without waiting for anything, after killing the previous run if that is still there.
    pub fn spawn(&self) -> Result<()> {
        self.kill();
        let words = [&self.wrapper.lock()[..], &[self.program.lock().clone().into()], &self.arguments].concat();
        let mut command = command(words[0].as_ref())?;
        command.args(&words[1..]);
        for (name, value) in self.settings.lock().iter() {
            match (name.starts_with("--"), value.as_str()) {
                (true, "") => command.arg(name),
                (true, _) => command.arg(format!("{name}={value}")),
                (false, _) => command.env(name, value),
            };
        }
        let log = File::options().create(true).append(true).open(&self.log)?;
        let child = command.stdout(log.try_clone()?).stderr(log).spawn();
        *self.child.lock() = Some(child.with_context(|| format!("starting {}", words[0].display()))?);
        Ok(())
    }

    /// Starts it and waits until `probe` passes. A process that exits instead fails at once.
    pub async fn spawn_until(&self, mut probe: impl AsyncFnMut() -> Result<()>) -> Result<()> {
        self.spawn()?;
        let what = format!("the process behind {} answers", self.log.display());
        eventually(&what, async || if self.is_running() { probe().await } else { Ok(()) }).await?;
        ensure!(self.is_running(), "{} exited at its start:\n{}", self.program.lock().display(), tail(&self.log));
        Ok(())
    }

    /// `None` unless it is running.
    pub fn pid(&self) -> Option<u32> {
        let mut child = self.child.lock();
        let child = child.as_mut()?;
        matches!(child.try_wait(), Ok(None)).then(|| child.id())
    }

    pub fn is_running(&self) -> bool {
        self.pid().is_some()
    }

    /// SIGKILL. It is gone when this returns.
    pub fn kill(&self) {
        if let Some(mut child) = self.child.lock().take() {
            child.kill().ok();
            child.wait().ok();
        }
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        let pid = self.pid().and_then(|pid| Pid::from_raw(pid.cast_signed()));
        send_signal(pid.with_context(|| format!("the process behind {} is gone", self.log.display()))?, signal)
    }

    pub fn freeze(&self) -> Result<()> {
        self.signal(Signal::STOP)
    }

    pub fn resume(&self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    /// SIGTERM, without waiting.
    pub fn terminate(&self) -> Result<()> {
        self.signal(Signal::TERM)
    }

    /// SIGTERM, which must end in a successful exit.
    pub async fn stop(&self) -> Result<()> {
        self.terminate()?;
        let status = self.exited().await?;
        ensure!(status.success(), "SIGTERM ended in {status}:\n{}", tail(&self.log));
        Ok(())
    }

    pub async fn exited(&self) -> Result<ExitStatus> {
        let status = async || self.child.lock().as_mut().context("not started")?.try_wait()?.context("still running");
        eventually(&format!("the process behind {} exits", self.log.display()), status).await
    }

    /// All that every run has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits for a JSON log line that contains each of `words`, and returns it.
    pub async fn logged(&self, words: &[&str]) -> Result<serde_json::Value> {
        eventually(&format!("{} has a line with {words:?}", self.log.display()), async || {
            let log = self.log();
            let line = log.lines().find(|line| words.iter().all(|word| line.contains(word))).context("none has")?;
            Ok(serde_json::from_str(line)?)
        })
        .await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
