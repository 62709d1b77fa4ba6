//! The process between `kvctl` and a command. It uses no network, and ends with the last process below it.

use std::{
    env,
    fs::{self, File},
    io,
    os::{fd::OwnedFd, unix::process::CommandExt},
    process::Command,
    time::Duration,
};

use rustix::process::{Pid, Signal, WaitOptions, setsid, wait};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::sleep,
};

use super::{
    link::{Link, Moment, Order, Report},
    signals,
    tree::Tree,
};
use crate::failure::Result;

/// It does not contain "kvctl", so that killing `kvctl` by name leaves the supervisor to clean up.
pub const NAME: &str = "kv-supervisor";
/// Timers stand still while the machine is suspended, and the deadline does not.
const CHECK_CLOCK_EVERY: Duration = Duration::from_millis(100);

pub fn is_this_process() -> bool {
    env::args_os().next().is_some_and(|name| name == NAME)
}

pub async fn run() -> Result {
    fs::write("/proc/self/comm", NAME).ok();
    // These are caught only to survive them. `kvctl` decides what the command gets.
    signals::catch(&[&signals::PASSED_ON[..], &signals::JOB_CONTROL].concat())?;
    let (tree, mut child_ended) = (Tree::adopt()?, signal(SignalKind::child())?);
    let (mut link, stdin) = Link::accept()?;
    let Some(Order::Start { grace, mut deadline }) = link.receive().await else { return Ok(()) };
    if has_passed(deadline) {
        link.send(&Report::Lapsed);
        return Ok(());
    }
    let command = match start(stdin) {
        Ok(command) => command,
        Err(error) => {
            link.send(&Report::NotStarted(error.to_string()));
            return Ok(());
        }
    };
    loop {
        let nap = deadline.map_or(Duration::MAX, |deadline| deadline.remaining().min(CHECK_CLOCK_EVERY));
        tokio::select! {
            biased;
            order = link.receive() => match order {
                Some(Order::Extend(later)) => deadline = Some(later),
                Some(Order::Signal { number, spared_group }) => {
                    Signal::from_named_raw(number).into_iter().for_each(|signal| tree.signal(signal, spared_group));
                }
                Some(Order::Start { .. }) | None => break,
            },
            _ = child_ended.recv() => {}
            () = sleep(nap) => {}
        }
        // This comes first, since a command that is found ended after the deadline may have run beyond it.
        if has_passed(deadline) {
            link.send(&Report::Lapsed);
            break;
        }
        if !reap(command, &mut link) {
            link.send(&Report::Ended);
            return Ok(());
        }
    }
    let grace = deadline.map_or(grace, |deadline| deadline.after(grace).remaining().min(grace));
    if !grace.is_zero() {
        tree.signal(Signal::TERM, None);
    }
    tree.wait_or_kill(grace).await
}

fn has_passed(deadline: Option<Moment>) -> bool {
    deadline.is_some_and(|deadline| deadline.remaining().is_zero())
}

fn start(stdin: OwnedFd) -> io::Result<Option<Pid>> {
    let mut words = env::args_os().skip(1);
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).stdin(stdin);
    // This process takes a session of its own, out of reach of Ctrl-Z and of a SIGKILL to the whole group of `kvctl`.
    let id = if File::open("/dev/tty").is_ok() {
        // The command stays in that group, which alone may read the terminal.
        let id = command.spawn()?.id();
        // It fails only for a group's leader, which this is not.
        setsid().ok();
        id
    } else {
        // In a group of its own, it gets no signal twice, and its `kill 0` does not reach whoever ran `kvctl`.
        setsid()?;
        command.process_group(0).spawn()?.id()
    };
    Ok(Pid::from_raw(id.cast_signed()))
}

/// Collects the children that have ended, and returns whether any is left.
fn reap(command: Option<Pid>, link: &mut Link) -> bool {
    loop {
        match wait(WaitOptions::NOHANG) {
            Ok(Some((id, status))) if Some(id) == command => link.send(&Report::Exited(status.as_raw())),
            Ok(Some(_)) => {}
            Ok(None) => return true,
            Err(_) => return false,
        }
    }
}
