//! Catches signals, and tells those that a terminal sent.

use std::{fs, io, thread};

use rustix::process::Signal;
use signal_hook::iterator::{SignalsInfo, exfiltrator::WithRawSiginfo};
use tokio::sync::mpsc::{Receiver, channel};

/// Any other fatal signal ends `kvctl`, and the supervisor then stops the command.
pub const PASSED_ON: [Signal; 7] =
    [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2, Signal::ALARM];
pub const JOB_CONTROL: [Signal; 3] = [Signal::TSTP, Signal::TTIN, Signal::TTOU];

pub struct Caught {
    pub signal: Signal,
    pub is_from_terminal: bool,
}

/// Leaves alone any signal that this process was started to ignore, as under `nohup`. A handler would undo that for
/// the command too, which inherits only the ignoring.
pub fn catch(signals: &[Signal]) -> io::Result<Receiver<Caught>> {
    let ignored = ignored()?;
    let numbers = signals.iter().map(|signal| signal.as_raw()).filter(|number| ignored >> (number - 1) & 1 == 0);
    let (mut arrivals, (sender, receiver)) = (SignalsInfo::<WithRawSiginfo>::new(numbers)?, channel(signals.len()));
    thread::Builder::new().spawn(move || {
        for info in &mut arrivals {
            let Some(signal) = Signal::from_named_raw(info.si_signo) else { continue };
            // The code is positive if the kernel sent it, and not a process.
            let is_from_terminal = info.si_code > 0 && [Signal::INT, Signal::QUIT].contains(&signal);
            sender.blocking_send(Caught { signal, is_from_terminal }).ok();
        }
    })?;
    Ok(receiver)
}

/// A bit for each signal.
fn ignored() -> io::Result<u128> {
    let status = fs::read_to_string("/proc/self/status")?;
    let mask = status.lines().find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    Ok(mask.unwrap_or_default())
}
