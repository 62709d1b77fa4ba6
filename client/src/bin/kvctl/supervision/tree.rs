//! The processes below this one, as `/proc` shows them.

use std::{fs, io, time::Duration};

use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, waitpid};
use tokio::time::{Instant, sleep_until};

use crate::failure::{Failure, Kind, Result};

const LOOK_EVERY: Duration = Duration::from_millis(20);
/// How long SIGKILL is repeated. It does not end another user's process, or one that waits for a dead disk.
const KILL_PATIENCE: Duration = Duration::from_secs(10);

pub struct Tree {
    /// Children that this process had before, such as the `tee` of a shell's `> >(tee log)`.
    strangers: Vec<Pid>,
}

#[derive(Clone, Copy)]
struct Process {
    id: Pid,
    parent: i32,
    group: i32,
}

impl Tree {
    /// From now on, a process below this one whose parent ends becomes a child of this one.
    pub fn adopt() -> Result<Self> {
        #[cfg(target_os = "linux")]
        let adopted = rustix::process::set_child_subreaper(Some(getpid())).map_err(io::Error::from);
        #[cfg(not(target_os = "linux"))]
        let adopted: io::Result<()> = Err(io::ErrorKind::Unsupported.into());
        let readable = adopted.and_then(|()| fs::read_link("/proc/self"));
        // The ids in the /proc of another PID namespace would name the wrong processes.
        if !readable.is_ok_and(|own| own.as_os_str() == getpid().to_string().as_str()) {
            return Err(Failure::new(Kind::Other, "cannot follow a command's processes here; is /proc mounted?"));
        }
        Ok(Self { strangers: all_processes().iter().filter(|it| it.is_own_child()).map(|it| it.id).collect() })
    }

    pub fn signal(&self, signal: Signal, spared_group: Option<i32>) {
        let mut members = self.members();
        members.retain(|member| Some(member.group) != spared_group);
        members.iter().for_each(|member| member.send(signal));
        // A paused process would not act on it.
        if [Signal::TERM, Signal::HUP].contains(&signal) {
            members.iter().for_each(|member| member.send(Signal::CONT));
        }
    }

    pub fn resume_children(&self) {
        self.members().iter().filter(|member| member.is_own_child()).for_each(|child| child.send(Signal::CONT));
    }

    /// Waits until no process is left, and kills those that outlast `grace`.
    pub async fn wait_or_kill(&self, grace: Duration) -> Result {
        let kill_at = Instant::now() + grace;
        loop {
            // A child stays listed until it is reaped below, so a look that finds nothing has missed no fork.
            let (members, now) = (self.members(), Instant::now());
            if members.is_empty() {
                return Ok(());
            }
            if now >= kill_at {
                members.iter().for_each(|member| member.send(Signal::KILL));
            }
            let reaped = members.iter().filter(|member| member.reap()).count();
            if now >= kill_at + KILL_PATIENCE && reaped < members.len() {
                let ids: Vec<_> = members.iter().map(|member| member.id.to_string()).collect();
                let message = format!("these processes of the command cannot be killed: {}", ids.join(", "));
                return Err(Failure::new(Kind::Other, message));
            }
            if reaped < members.len() {
                sleep_until(if now < kill_at { kill_at.min(now + LOOK_EVERY) } else { now + LOOK_EVERY }).await;
            }
        }
    }

    /// Parents come first, so that a shell gets a signal before it sees its child end and starts the next.
    fn members(&self) -> Vec<Process> {
        let mut rest = all_processes();
        let mut members: Vec<_> =
            rest.extract_if(.., |it| it.is_own_child() && !self.strangers.contains(&it.id)).collect();
        let mut visited = 0;
        while let Some(parent) = members.get(visited).map(|member| member.id.as_raw_pid()) {
            members.extend(rest.extract_if(.., |it| it.parent == parent));
            visited += 1;
        }
        members
    }
}

impl Process {
    fn read(id: Pid) -> Option<Self> {
        let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
        // The name before these fields is in parentheses, and may hold any bytes.
        let after_name = str::from_utf8(stat.rsplit(|byte| *byte == b')').next()?).ok()?;
        let mut fields = after_name.split_whitespace().skip(1);
        Some(Self { id, parent: fields.next()?.parse().ok()?, group: fields.next()?.parse().ok()? })
    }

    fn is_own_child(&self) -> bool {
        self.parent == getpid().as_raw_pid()
    }

    fn send(&self, signal: Signal) {
        // It may have ended since it was listed.
        kill_process(self.id, signal).ok();
    }

    fn reap(&self) -> bool {
        self.is_own_child() && matches!(waitpid(Some(self.id), WaitOptions::NOHANG), Ok(Some(_)))
    }
}

fn all_processes() -> Vec<Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Process::read(Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?)).collect()
}
