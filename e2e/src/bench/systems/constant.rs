//! An axum server with a constant reply: the most that any server on Understudy's HTTP stack could do here.

use std::{env, net::SocketAddr};

use anyhow::Result;
use axum::{Router, http::header, routing::get, serve::ListenerExt};
use bytes::Bytes;
use tokio::net::{TcpListener, TcpStream};
use understudy_client::{
    Client,
    load::{Data, Http},
};
use understudy_e2e::{port::Port, process::Process, scratch::Scratch};

use super::System;
use crate::meter::{VALUE_BYTES, data};

pub struct Constant {
    process: Process,
    port: Port,
}

impl Constant {
    pub async fn start() -> Result<Self> {
        let (port, log) = (Port::reserve()?, Scratch::named("bench-constant")?.log("server"));
        let process = Process::new(env::current_exe()?, ["constant-reply".into(), port.to_string()], log);
        process.spawn_until(async || Ok(TcpStream::connect(port.address()).await.map(drop)?)).await?;
        Ok(Self { process, port })
    }

    /// One key, so that its answers pass the same check as all others.
    pub fn data() -> Data {
        data(1, VALUE_BYTES)
    }
}

impl System for Constant {
    type Session = Http;
    type Way = ();
    const FILLING: () = ();

    async fn sessions(&self, (): (), count: usize) -> Result<Vec<Http>> {
        Ok(Client::builder().endpoint(self.port.to_string()).sessions(count)?)
    }

    async fn wait_for_replicas(&self) -> Result<()> {
        Ok(())
    }

    fn pids(&self) -> Result<Vec<u32>> {
        super::pids([&self.process])
    }
}

pub async fn serve_constant(address: SocketAddr) -> Result<()> {
    let body = [br#"{"value":""#, Constant::data().value(0), br#""}"#].concat();
    let reply = ([(header::CONTENT_TYPE, "application/json")], Bytes::from(body));
    let router = Router::new().route("/kv/{*key}", get(async move || reply));
    let listener = TcpListener::bind(address).await?.tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(axum::serve(listener, router).await?)
}
