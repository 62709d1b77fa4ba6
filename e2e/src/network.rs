//! Partitions without root: TCP relays that stop passing the bytes of chosen processes. Linux only.
//!
//! A relay stands in front of a listener. It learns which process a connection comes from by asking the kernel, so it
//! needs to know nothing of the protocol. A cut link goes silent, as a real one does, and is reset when it heals.

use std::{
    fs,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use anyhow::Result;
use futures::{FutureExt, future::select};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{Notify, watch},
    task::JoinSet,
};

use crate::{process::Process, socket_inode::inode_of};

type Blocked = Vec<Arc<Process>>;

pub struct Relay {
    address: SocketAddr,
    blocked: watch::Sender<Blocked>,
    bytes: Arc<AtomicU64>,
    resets: Arc<Notify>,
    _accepting: JoinSet<()>,
}

impl Relay {
    pub async fn to(target: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?;
        let (blocked, rules) = watch::channel(Blocked::new());
        let bytes = Arc::new(AtomicU64::new(0));
        let (counter, resets) = (bytes.clone(), Arc::new(Notify::new()));
        let told = resets.clone();
        let mut accepting = JoinSet::new();
        accepting.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                let served = Box::pin(serve(stream, target, rules.clone(), counter.clone()));
                connections.spawn(select(served, Box::pin(told.clone().notified_owned())).map(drop));
            }
        });
        Ok(Self { address, blocked, bytes, resets, _accepting: accepting })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Silences the connections that `source` opens, in this run and in later ones.
    pub fn block(&self, source: &Arc<Process>) {
        self.blocked.send_modify(|blocked| blocked.push(source.clone()));
    }

    /// Closes the connections that are open now.
    pub fn reset(&self) {
        self.resets.notify_waiters();
    }

    pub fn heal(&self) {
        self.blocked.send_replace(Blocked::new());
    }

    /// All that it has passed on, in both directions.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }
}

async fn serve(
    mut caller: TcpStream,
    target: SocketAddr,
    mut rules: watch::Receiver<Blocked>,
    bytes: Arc<AtomicU64>,
) -> io::Result<()> {
    let ends = (caller.peer_addr()?, caller.local_addr()?);
    let mut callee = TcpStream::connect(target).await?;
    // It may have been opened during a cut, by a process that was killed before the cut healed.
    if rules.has_changed().unwrap_or(false) && socket_name(ends).is_none() {
        return Ok(());
    }
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
    let both_ways =
        async { tokio::try_join!(pass(from_caller, to_callee, &bytes), pass(from_callee, to_caller, &bytes)) };
    tokio::select! {
        biased;
        _ = rules.wait_for(|blocked| is_cut(ends, blocked)) => {}
        ended = both_ways => return ended.map(drop),
    }
    rules.wait_for(Vec::is_empty).await.ok();
    Ok(())
}

async fn pass(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, bytes: &AtomicU64) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return to.shutdown().await;
        }
        bytes.fetch_add(length as u64, Ordering::Relaxed);
        to.write_all(&buffer[..length]).await?;
    }
}

/// A connection that cannot be traced to a process counts as cut: its caller has closed it or died.
fn is_cut(ends: (SocketAddr, SocketAddr), blocked: &Blocked) -> bool {
    !blocked.is_empty()
        && socket_name(ends).is_none_or(|name| blocked.iter().filter_map(|it| it.pid()).any(|pid| has_open(pid, &name)))
}

/// What the caller's descriptor for the connection links to in `/proc/<pid>/fd`.
fn socket_name((caller, relay): (SocketAddr, SocketAddr)) -> Option<String> {
    let inode = inode_of(caller, relay).expect("the kernel answers questions about sockets");
    inode.map(|inode| format!("socket:[{inode}]"))
}

fn has_open(pid: u32, name: &str) -> bool {
    let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    descriptors.any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|link| link.as_os_str() == name))
}
