//! hyper with a constant reply and no router: the most that any server on Understudy's HTTP stack could do here.

use std::{convert::Infallible, env, fmt, future::ready, net::SocketAddr, thread};

use anyhow::Result;
use bytes::Bytes;
use http_body_util::Full;
use hyper::{Response, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{TcpListener, TcpStream},
    runtime,
};
use understudy_client::Client;
use understudy_e2e::{port::Port, process::Process, scratch::Scratch};
use understudy_load::{Data, Http};

use super::System;
use crate::meter::{VALUE_BYTES, data};

/// A server for each way.
pub struct Constant(Vec<(Process, Port)>);

#[derive(Clone, Copy)]
pub enum Threads {
    One,
    OneForEachCore,
}

impl fmt::Display for Threads {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::One => "hyper on one thread",
            Self::OneForEachCore => "hyper on a thread for each core",
        })
    }
}

impl Constant {
    pub const WAYS: [Threads; 2] = [Threads::One, Threads::OneForEachCore];

    pub async fn start() -> Result<Self> {
        let (scratch, mut servers) = (Scratch::named("bench-constant")?, Vec::new());
        for threads in [1, thread::available_parallelism()?.get()] {
            let (port, log) = (Port::reserve()?, scratch.log(&format!("threads-{threads}")));
            let arguments = ["constant-reply".into(), port.to_string(), threads.to_string()];
            let process = Process::new(env::current_exe()?, arguments, log);
            process.spawn_until(async || Ok(TcpStream::connect(port.address()).await.map(drop)?)).await?;
            servers.push((process, port));
        }
        Ok(Self(servers))
    }

    /// One key, so that its answers pass the same check as all others.
    pub fn data() -> Data {
        data(1, VALUE_BYTES)
    }
}

impl System for Constant {
    type Session = Http;
    type Way = Threads;
    const FILLING: Threads = Threads::One;

    async fn sessions(&self, threads: Threads, count: usize) -> Result<Vec<Http>> {
        Ok(Client::builder().endpoint(self.0[threads as usize].1.to_string()).sessions(count)?)
    }

    async fn wait_for_replicas(&self) -> Result<()> {
        Ok(())
    }

    fn pids(&self) -> Result<Vec<u32>> {
        super::pids(self.0.iter().map(|(process, _)| process))
    }
}

pub fn serve_constant(address: SocketAddr, threads: usize) -> Result<()> {
    let mut builder =
        if threads == 1 { runtime::Builder::new_current_thread() } else { runtime::Builder::new_multi_thread() };
    builder.worker_threads(threads).enable_io().build()?.block_on(serve(address))
}

async fn serve(address: SocketAddr) -> Result<()> {
    let body: &'static [u8] = [br#"{"value":""#, Constant::data().value(0), br#""}"#].concat().leak();
    let reply = service_fn(move |_| ready(Ok::<_, Infallible>(Response::new(Full::new(Bytes::from_static(body))))));
    let listener = TcpListener::bind(address).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let mut http = http1::Builder::new();
        tokio::spawn(http.auto_date_header(false).half_close(true).serve_connection(TokioIo::new(stream), reply));
    }
}
