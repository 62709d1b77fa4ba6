//! `lock`: runs a command while a lock is held.

use std::{
    ffi::OsString,
    io, mem,
    os::{fd::AsFd, unix::process::ExitStatusExt},
    process::{ExitCode, ExitStatus},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};
use understudy_client::{Client, Lock};

use crate::{
    duration,
    failure::{Failure, Kind, Result},
    output::Output,
    supervision::{Event, Runner},
};

const TOKEN_VARIABLE: &str = "UNDERSTUDY_LOCK_TOKEN";
/// A holder that is cut off gives the lock up a fifth of the TTL before it expires, and this leaves half of that.
const GRACE_IN_TTL: u32 = 10;
/// How long what the command started may outlast it before that is pointed out.
const EXPLAIN_AFTER: Duration = Duration::from_secs(2);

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
    let outcome = match Runner::new(args.command, args.ttl / GRACE_IN_TTL) {
        Ok(mut runner) => {
            let outcome = run_while_held(&lock, &mut runner, output).await;
            if let Err(failure) = runner.stop().await {
                // A release would let the next holder in at once.
                mem::forget(lock);
                return Err(failure.and("the lock is left to expire"));
            }
            outcome
        }
        Err(failure) => Err(failure),
    };
    if lock.is_held()
        && let Err(error) = lock.release().await
    {
        output.note(format_args!("kvctl: the lock was not released, and will expire: {error}"));
    }
    let lost =
        || Failure::new(Kind::LockLost, format!("the lock {:?} was lost, and the command was stopped", args.key));
    let status = outcome?.ok_or_else(lost)?;
    // As a shell reports a command that a signal ended.
    Ok(ExitCode::from(status.code().or(status.signal().map(|it| 128 + it)).unwrap_or(1) as u8))
}

/// The command's status once all that it started has ended, or `None` if the lock is lost first.
async fn run_while_held(lock: &Lock, runner: &mut Runner, output: Output) -> Result<Option<ExitStatus>> {
    let (mut deadline, mut status, mut explain_at) = (lock.deadline(), None, None);
    runner.start(&[(TOKEN_VARIABLE, &lock.token().to_string())], io::stdin().as_fd(), Some(deadline))?;
    loop {
        tokio::select! {
            // After a pause of kvctl, the supervisor knows whether the command ended in time.
            biased;
            event = runner.next() => match event? {
                Event::Signalled(_) => {}
                Event::Exited(exited) => (status, explain_at) = (Some(exited), Some(Instant::now() + EXPLAIN_AFTER)),
                Event::Ended => return Ok(status),
                Event::Lapsed => return Ok(None),
            },
            renewed = lock.deadline_after(deadline) => {
                let Some(later) = renewed else { return Ok(None) };
                deadline = later;
                runner.extend(deadline);
            }
            () = sleep_until(explain_at.unwrap_or_else(Instant::now)), if explain_at.is_some() => {
                explain_at = None;
                output.note("kvctl: the command has ended; the lock is held until what it started has ended too");
            }
        }
    }
}
