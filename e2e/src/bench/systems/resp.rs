//! A Redis client on a bare connection.

use std::{io::Write as _, net::SocketAddr};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use understudy_load::{Data, Fault, Session};

const READ_BYTES: usize = 4096;
/// Sent together with the write before it, which saves the server a round trip.
const WAIT_FOR_REPLICA: &[u8] = b"*4\r\n$7\r\nWAITAOF\r\n$1\r\n1\r\n$1\r\n1\r\n$1\r\n0\r\n";
/// The answers to a write and to that: one log was synced locally, and the next digit counts the replicas' logs.
const WAITED: &[u8] = b"+OK\r\n*2\r\n:1\r\n:";

pub struct Resp {
    address: SocketAddr,
    /// Taken out during an exchange, so that one which is cut short leaves no half-read answer behind.
    stream: Option<TcpStream>,
    request: Vec<u8>,
    answer: Vec<u8>,
    waits_for_replica: bool,
}

impl Resp {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, stream: None, request: Vec::new(), answer: Vec::new(), waits_for_replica: false }
    }

    pub fn waiting_for_replica(address: SocketAddr) -> Self {
        Self { waits_for_replica: true, ..Self::new(address) }
    }

    /// A field of one section of `INFO`.
    pub async fn info(&mut self, section: &str, field: &str) -> Result<String, Fault> {
        self.begin("INFO", 1)?;
        self.push(section.as_bytes())?;
        let text = String::from_utf8_lossy(self.exchange().await?.unwrap_or_default());
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.map(String::from).ok_or_else(|| Fault::new(format!("INFO has no {field}")))
    }

    fn begin(&mut self, command: &str, arguments: usize) -> Result<(), Fault> {
        self.request.clear();
        write!(&mut self.request, "*{}\r\n", 1 + arguments)?;
        self.push(command.as_bytes())
    }

    fn push(&mut self, argument: &[u8]) -> Result<(), Fault> {
        write!(&mut self.request, "${}\r\n", argument.len())?;
        self.request.extend_from_slice(argument);
        self.request.extend_from_slice(b"\r\n");
        Ok(())
    }

    fn push_key(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        write!(&mut self.request, "${}\r\n", data.key_bytes())?;
        data.push_key(key, &mut self.request);
        self.request.extend_from_slice(b"\r\n");
        Ok(())
    }

    async fn send(&mut self) -> Result<TcpStream, Fault> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => connect(self.address).await?,
        };
        stream.write_all(&self.request).await?;
        self.answer.clear();
        Ok(stream)
    }

    async fn write_and_wait(&mut self) -> Result<(), Fault> {
        self.request.extend_from_slice(WAIT_FOR_REPLICA);
        let mut stream = self.send().await?;
        loop {
            self.read_more(&mut stream).await?;
            match self.answer.strip_prefix(WAITED) {
                Some([b'1' | b'2', b'\r', b'\n']) => break,
                Some([] | [_] | [_, _]) => {}
                None if WAITED.starts_with(&self.answer) => {}
                _ => return Err(Fault::new(String::from_utf8_lossy(&self.answer))),
            }
        }
        self.stream = Some(stream);
        Ok(())
    }

    /// A simple or a bulk string, or `None` for nil.
    async fn exchange(&mut self) -> Result<Option<&[u8]>, Fault> {
        let mut stream = self.send().await?;
        let line_end = loop {
            self.read_more(&mut stream).await?;
            if let Some(end) = self.answer.windows(2).position(|pair| pair == b"\r\n") {
                break end;
            }
        };
        let string = match &self.answer[..line_end] {
            [b'+', ..] => Some(1..line_end),
            b"$-1" => None,
            [b'$', digits @ ..] => {
                let length: usize = String::from_utf8_lossy(digits).parse().map_err(Fault::new)?;
                while self.answer.len() < line_end + length + 4 {
                    self.read_more(&mut stream).await?;
                }
                Some(line_end + 2..line_end + 2 + length)
            }
            error => return Err(Fault::new(String::from_utf8_lossy(error))),
        };
        self.stream = Some(stream);
        Ok(string.map(|range| &self.answer[range]))
    }

    async fn read_more(&mut self, stream: &mut TcpStream) -> Result<(), Fault> {
        self.answer.reserve(READ_BYTES);
        if stream.read_buf(&mut self.answer).await? == 0 {
            Err(Fault::new("the connection was closed"))
        } else {
            Ok(())
        }
    }
}

impl Session for Resp {
    async fn open(&mut self) -> Result<(), Fault> {
        self.stream = Some(connect(self.address).await?);
        Ok(())
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        self.begin("GET", 1)?;
        self.push_key(data, key)?;
        data.check(key, self.exchange().await?)
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        self.begin(if keys.len() == 1 { "SET" } else { "MSET" }, 2 * keys.len())?;
        for key in keys {
            self.push_key(data, *key)?;
            self.push(data.value(*key))?;
        }
        if self.waits_for_replica {
            return self.write_and_wait().await;
        }
        match self.exchange().await? {
            Some(b"OK") => Ok(()),
            _ => Err(Fault::new("the answer to a write is not OK")),
        }
    }
}

async fn connect(address: SocketAddr) -> Result<TcpStream, Fault> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}
