//! Runs the commands of `lock` and `watch`, so that nothing which they start is left running.
//!
//! Each command is the child of a supervisor, which is this program run again. The supervisor is a subreaper, so every
//! process that the command starts stays below it, whatever group or session that moves to. The two guard each other:
//!
//! 1. If `kvctl` dies, the supervisor's socket closes, and it stops the command.
//! 2. If `kvctl` is paused, the supervisor stops the command at the last deadline that it was given.
//! 3. If the supervisor dies, its processes pass to `kvctl`, which is a subreaper too and stops them.

mod link;
mod signals;
pub mod supervisor;
mod tree;

use std::{
    ffi::OsString,
    future::pending,
    os::{fd::BorrowedFd, unix::process::ExitStatusExt},
    process::ExitStatus,
    time::{Duration, Instant},
};

use futures::future::select_all;
use rustix::process::{Signal, getpgrp};
use tokio::{process::Command, sync::mpsc::Receiver};

use self::{
    link::{Link, Moment, Order, Report},
    signals::Caught,
    tree::Tree,
};
use crate::failure::{Failure, Kind, Result};

pub enum Event {
    /// `kvctl` got this signal, and has passed it on.
    Signalled(Signal),
    /// The command itself has ended. What it started may still run.
    Exited(ExitStatus),
    /// So has all that it started.
    Ended,
    /// The deadline came first, and the supervisor is stopping the command.
    Lapsed,
}

/// Call [`Runner::stop`] when done with it, also after an error.
pub struct Runner {
    words: Vec<OsString>,
    /// The time between SIGTERM and SIGKILL.
    grace: Duration,
    tree: Tree,
    signals: Receiver<Caught>,
    /// One for each run that still has a process.
    supervisors: Vec<Link>,
}

impl Runner {
    pub fn new(words: Vec<OsString>, grace: Duration) -> Result<Self> {
        let (tree, signals) = (Tree::adopt()?, signals::catch(&signals::PASSED_ON)?);
        Ok(Self { words, grace, tree, signals, supervisors: Vec::new() })
    }

    pub fn start(&mut self, variables: &[(&str, &str)], stdin: BorrowedFd, deadline: Option<Instant>) -> Result {
        let (mut link, far_end) = Link::offering(stdin)?;
        link.send(&Order::Start { grace: self.grace, deadline: deadline.map(Moment::of) });
        // This path stays valid when an upgrade has replaced the program's file.
        let mut supervisor = Command::new("/proc/self/exe");
        supervisor.arg0(supervisor::NAME).args(&self.words).envs(variables.iter().copied()).stdin(far_end);
        supervisor.spawn().map_err(|error| Failure::from(error).at("cannot start the command's supervisor"))?;
        self.supervisors.push(link);
        Ok(())
    }

    pub fn extend(&mut self, deadline: Instant) {
        self.order(&Order::Extend(Moment::of(deadline)));
    }

    /// Signals are passed on only while this is awaited. Nothing is missed if its future is dropped.
    pub async fn next(&mut self) -> Result<Event> {
        let (index, report) = tokio::select! {
            biased;
            Some(Caught { signal, is_from_terminal }) = self.signals.recv() => {
                // A terminal has sent it to the whole group already, and a second Ctrl-C often means "do not clean up".
                let spared_group = is_from_terminal.then(|| getpgrp().as_raw_pid());
                self.order(&Order::Signal { number: signal.as_raw(), spared_group });
                return Ok(Event::Signalled(signal));
            }
            report = first_report(&mut self.supervisors) => report,
        };
        match report {
            Some(Report::Exited(status)) => Ok(Event::Exited(ExitStatus::from_raw(status))),
            Some(Report::Lapsed) => Ok(Event::Lapsed),
            Some(Report::Ended) => {
                self.supervisors.swap_remove(index);
                Ok(Event::Ended)
            }
            Some(Report::NotStarted(error)) => {
                Err(Failure::new(Kind::Usage, format!("cannot run {}: {error}", self.words[0].display())))
            }
            None => {
                self.tree.signal(Signal::TERM, None);
                self.wait_or_kill().await?;
                Err(Failure::new(Kind::Other, "the command's supervisor was killed, so the command was stopped"))
            }
        }
    }

    /// Sends SIGTERM to whatever still runs, and then does as [`Runner::wait_or_kill`].
    pub async fn stop(mut self) -> Result {
        // The supervisors send it, since they may have done so already. One that is paused must wake for that.
        self.supervisors.clear();
        self.tree.resume_children();
        self.wait_or_kill().await
    }

    /// Gives the processes the grace period to end, and kills the rest. It fails if some cannot be killed.
    pub async fn wait_or_kill(&self) -> Result {
        self.tree.wait_or_kill(self.grace).await
    }

    fn order(&mut self, order: &Order) {
        self.supervisors.iter_mut().for_each(|link| link.send(order));
    }
}

/// Which supervisor spoke. The report is `None` if it has died.
async fn first_report(supervisors: &mut [Link]) -> (usize, Option<Report>) {
    if supervisors.is_empty() {
        return pending().await;
    }
    let (report, index, _) = select_all(supervisors.iter_mut().map(|link| Box::pin(link.receive()))).await;
    (index, report)
}
