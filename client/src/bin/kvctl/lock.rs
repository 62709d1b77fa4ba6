//! `lock`: runs a command while a lock is held.

use std::{
    ffi::OsString,
    fs,
    io::{self, IsTerminal},
    os::unix::process::ExitStatusExt,
    process::{ExitCode, ExitStatus},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::{
    process::{Child, Command},
    signal::unix::{SignalKind, signal},
    time::timeout,
};
use understudy_client::{Client, Lock};

use crate::{
    duration,
    failure::{Failure, Kind, Result},
    output::Output,
};

const TOKEN_VARIABLE: &str = "UNDERSTUDY_LOCK_TOKEN";
/// A holder that is cut off gives the lock up a fifth of the TTL before it expires, and this leaves half of that.
const GRACE_IN_TTL: u32 = 10;

#[derive(clap::Args)]
pub struct Args {
    key: String,
    /// How long the lock outlives a holder that has died
    #[arg(long, env = "KVCTL_LOCK_TTL", default_value = "10s", value_parser = duration::positive)]
    ttl: Duration,
    /// Exit with 8 if the lock is still taken after this long; 0 tries once [default: for ever]
    #[arg(long, env = "KVCTL_LOCK_WAIT", value_parser = duration::any)]
    wait: Option<Duration>,
    /// It finds the fencing token in UNDERSTUDY_LOCK_TOKEN, and kvctl exits as it does
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub async fn run(client: &Client, output: Output, args: Args) -> Result<ExitCode> {
    let lock = args.wait.into_iter().fold(client.lock(&args.key).ttl(args.ttl), |it, wait| it.wait(wait)).await?;
    let outcome = supervise(&lock, &args).await;
    if lock.is_held()
        && let Err(error) = lock.release().await
    {
        output.note(format_args!("kvctl: the lock was not released, and will expire: {error}"));
    }
    // As a shell reports a command that a signal ended.
    outcome.map(|status| ExitCode::from(status.code().or(status.signal().map(|it| 128 + it)).unwrap_or(1) as u8))
}

async fn supervise(lock: &Lock, args: &Args) -> Result<ExitStatus> {
    let [interrupt, quit, terminate, hang_up] =
        [SignalKind::interrupt(), SignalKind::quit(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
    let (mut interrupt, mut quit, mut terminate, mut hang_up) = (interrupt?, quit?, terminate?, hang_up?);
    let mut running = Running::start(&args.command, lock)?;
    loop {
        tokio::select! {
            // A command that ended while kvctl was paused may have run without the lock, so a loss comes first.
            biased;
            () = lock.lost() => break,
            status = running.child.wait() => match lock.is_held() {
                true => return Ok(status?),
                false => break,
            },
            // A terminal has sent these two to the command already.
            _ = interrupt.recv() => if running.has_own_group { running.send(Signal::INT) },
            _ = quit.recv() => if running.has_own_group { running.send(Signal::QUIT) },
            _ = terminate.recv() => running.send(Signal::TERM),
            _ = hang_up.recv() => running.send(Signal::HUP),
        }
    }
    running.stop(args.ttl / GRACE_IN_TTL).await?;
    Err(Failure::new(Kind::LockLost, format!("the lock {:?} was lost, and the command was stopped", args.key)))
}

struct Running {
    child: Child,
    pid: Option<Pid>,
    /// Signals then reach what the command has started too. In a group of its own it could not read a terminal.
    has_own_group: bool,
}

impl Running {
    fn start(words: &[OsString], lock: &Lock) -> Result<Self> {
        let (mut command, has_own_group) = (Command::new(&words[0]), !io::stdin().is_terminal());
        command.args(&words[1..]).env(TOKEN_VARIABLE, lock.token().to_string());
        if has_own_group {
            command.process_group(0);
        }
        let cannot_run = |error| Failure::new(Kind::Usage, format!("cannot run {}: {error}", words[0].display()));
        let child = command.spawn().map_err(cannot_run)?;
        Ok(Self { pid: child.id().and_then(|id| Pid::from_raw(id as i32)), child, has_own_group })
    }

    async fn stop(&mut self, grace: Duration) -> io::Result<()> {
        let strays = self.child.id().filter(|_| !self.has_own_group).map(descendants).unwrap_or_default();
        for signal in [Signal::TERM, Signal::KILL] {
            self.send(signal);
            for pid in strays.iter().filter_map(|id| Pid::from_raw(*id as i32)) {
                kill_process(pid, signal).ok();
            }
            timeout(grace, self.child.wait()).await.ok();
        }
        self.child.wait().await.map(drop)
    }

    fn send(&self, signal: Signal) {
        match self.pid {
            Some(pid) if self.has_own_group => drop(kill_process_group(pid, signal)),
            // Once it has been waited for, its id may be another process's.
            Some(pid) if self.child.id().is_some() => drop(kill_process(pid, signal)),
            _ => {}
        }
    }
}

/// As far as `/proc` shows them.
fn descendants(id: u32) -> Vec<u32> {
    let threads = fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten();
    let lists: String = threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
    let children = lists.split_whitespace().filter_map(|child| child.parse().ok());
    children.flat_map(|child| [child].into_iter().chain(descendants(child))).collect()
}
