//! The socket between `kvctl` and a supervisor. It carries the command's standard input, and then lines of JSON.

use std::{
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::net::UnixStream,
    },
    time::{Duration, Instant},
};

use rustix::{
    cmsg_space,
    net::{
        RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
        recvmsg, send, sendmsg,
    },
    time::{ClockId, clock_gettime},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};

/// From `kvctl`. It orders a stop by closing the socket, so that its death gives the same order.
#[derive(Serialize, Deserialize)]
pub enum Order {
    Start { grace: Duration, deadline: Option<Moment> },
    Extend(Moment),
    Signal { number: i32, spared_group: Option<i32> },
}

/// From the supervisor.
#[derive(Serialize, Deserialize)]
pub enum Report {
    NotStarted(String),
    /// With the command's wait status.
    Exited(i32),
    Ended,
    Lapsed,
}

/// Time since the machine started. Unlike an `Instant` it can be sent, and it goes on while the machine is suspended.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Moment(Duration);

impl Moment {
    pub fn of(instant: Instant) -> Self {
        // In this order, a pause between the two readings only makes the moment earlier.
        let now = since_boot();
        Self(now + instant.saturating_duration_since(Instant::now()))
    }

    pub fn after(self, time: Duration) -> Self {
        Self(self.0 + time)
    }

    /// Zero once it has passed.
    pub fn remaining(self) -> Duration {
        self.0.saturating_sub(since_boot())
    }
}

fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

pub struct Link(Lines<BufReader<tokio::net::UnixStream>>);

impl Link {
    /// `kvctl`'s end, and the socket to give the supervisor as its standard input.
    pub fn offering(stdin: BorrowedFd) -> io::Result<(Self, OwnedFd)> {
        let ((near, far), offered) = (UnixStream::pair()?, [stdin]);
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&offered));
        sendmsg(&near, &[IoSlice::new(&[0])], &mut control, SendFlags::empty())?;
        Ok((Self::over(near)?, far.into()))
    }

    /// The supervisor's end, and the command's standard input.
    pub fn accept() -> io::Result<(Self, OwnedFd)> {
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
        let stdin = match control.drain().next() {
            Some(RecvAncillaryMessage::ScmRights(mut files)) => files.next(),
            _ => None,
        };
        Ok((Self::over(socket)?, stdin.ok_or_else(|| io::Error::other("kvctl sent no standard input"))?))
    }

    fn over(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self(BufReader::new(tokio::net::UnixStream::from_std(socket)?).lines()))
    }

    /// Never waits, since the other side may be paused. If that has filled the socket, the message is dropped, and an
    /// earlier deadline then applies. If the other side has died, `receive` says so.
    pub fn send(&mut self, message: &impl Serialize) {
        if let Ok(line) = serde_json::to_string(message) {
            send(self.0.get_ref().get_ref(), (line + "\n").as_bytes(), SendFlags::NOSIGNAL).ok();
        }
    }

    /// `None` once the other side has closed the socket. Nothing is missed if its future is dropped.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        serde_json::from_str(&self.0.next_line().await.ok()??).ok()
    }
}
