//! A proxy in front of a node that lets a test decide the fate of one kind of request.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use anyhow::Result;
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use understudy_e2e::Node;

/// What becomes of a request once its allowance is used up. It never reaches the node.
#[derive(Clone, Copy)]
pub enum Then {
    Close,
    Hang,
}

pub struct Tap {
    pub address: SocketAddr,
    seen: Arc<AtomicUsize>,
    _accepting: JoinSet<()>,
}

impl Tap {
    /// Passes everything on, but only the first `allowance` requests that begin with `start`.
    pub async fn new(node: &Node, start: &'static str, allowance: usize, then: Then) -> Result<Self> {
        let (listener, seen) = (TcpListener::bind("127.0.0.1:0").await?, Arc::new(AtomicUsize::new(0)));
        let (address, target, counter) = (listener.local_addr()?, node.address().to_owned(), seen.clone());
        let passes = move |bytes: &[u8]| {
            !bytes.starts_with(start.as_bytes()) || counter.fetch_add(1, Ordering::SeqCst) < allowance
        };
        let mut accepting = JoinSet::new();
        accepting.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                connections.spawn(relay(caller, target.clone(), passes.clone(), then));
            }
        });
        Ok(Self { address, seen, _accepting: accepting })
    }

    /// How many such requests have come, passed on or not.
    pub fn seen(&self) -> usize {
        self.seen.load(Ordering::SeqCst)
    }
}

async fn relay(mut caller: TcpStream, target: String, passes: impl Fn(&[u8]) -> bool, then: Then) -> io::Result<()> {
    let mut node = TcpStream::connect(target).await?;
    let ((mut from_caller, mut to_caller), (mut from_node, mut to_node)) = (caller.split(), node.split());
    let requests = async {
        // A client sends a request only after the previous answer, so each request starts a read.
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = from_caller.read(&mut buffer).await?;
            match (length > 0 && passes(&buffer[..length]), then) {
                (true, _) => to_node.write_all(&buffer[..length]).await?,
                (false, Then::Close) => return Ok(0),
                (false, Then::Hang) => return io::copy(&mut from_caller, &mut io::sink()).await,
            }
        }
    };
    tokio::select! {
        ended = requests => ended.map(drop),
        ended = io::copy(&mut from_node, &mut to_caller) => ended.map(drop),
    }
}
