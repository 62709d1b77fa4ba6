//! A connection's socket, which reports when the client takes bytes, and notices when it hangs up.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll},
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::connections::Connection;

/// The kernel would otherwise take megabytes at once, and a slow client would seem to stand still until it had read a
/// third of them.
const MAX_UNSENT_BYTES: u32 = 256 << 10;

pub struct Socket<'a> {
    stream: TcpStream,
    connection: &'a Connection,
}

impl<'a> Socket<'a> {
    pub fn new(stream: TcpStream, connection: &'a Connection) -> Self {
        stream.set_nodelay(true).ok();
        SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES).ok();
        Self { stream, connection }
    }
}

impl AsyncRead for Socket<'_> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket<'_> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        if matches!(written, Poll::Ready(Ok(1..))) {
            self.connection.note_progress();
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper does not read while it answers, but flushes whenever its task is woken. A client that has been answered with
    /// a stream has nothing more to say, so whatever comes is its goodbye: the end of TCP, or that of TLS.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let ends_on_hang_up = self.connection.ends_on_hang_up.load(Relaxed);
        if ends_on_hang_up && self.stream.poll_peek(cx, &mut ReadBuf::new(&mut [0])).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
