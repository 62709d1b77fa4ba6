//! Looks up one TCP socket through Linux's `sock_diag`.
//!
//! `/proc/net/tcp` has the same facts, but a read of it walks the kernel's whole table. On a busy machine that holds up
//! a test's thread for seconds.

use std::{
    io::{self, Read},
    net::SocketAddr,
};

use bytes::BufMut;
use rustix::io::Errno;
use socket2::{Socket, Type};

const AF_INET: u8 = 2;
const AF_NETLINK: i32 = 16;
const IPPROTO_TCP: u8 = 6;
const NETLINK_SOCK_DIAG: i32 = 4;
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLM_F_REQUEST: u16 = 1;
/// An `nlmsghdr` and an `inet_diag_req_v2`.
const REQUEST_BYTES: u32 = 72;
/// Places in the reply, which is an `nlmsghdr` and then an `inet_diag_msg` or an error's number.
const TYPE_AT: usize = 4;
const ERROR_AT: usize = 16;
const INODE_AT: usize = 84;

/// `None` if no process has that end of an IPv4 connection open.
pub fn inode_of(local: SocketAddr, remote: SocketAddr) -> io::Result<Option<u32>> {
    let (SocketAddr::V4(local), SocketAddr::V4(remote)) = (local, remote) else {
        return Err(io::ErrorKind::Unsupported.into());
    };
    let mut request = Vec::new();
    request.put_u32_ne(REQUEST_BYTES);
    [SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST].into_iter().for_each(|field| request.put_u16_ne(field));
    request.put_bytes(0, 8);
    request.put_slice(&[AF_INET, IPPROTO_TCP, 0, 0]);
    // In any state.
    request.put_u32_ne(u32::MAX);
    [local, remote].iter().for_each(|end| request.put_u16(end.port()));
    [local, remote].iter().for_each(|end| request.put_u128(u128::from(end.ip().to_bits()) << 96));
    // On any interface, and with no cookie.
    request.put_u32_ne(0);
    request.put_u64_ne(u64::MAX);

    let (mut kernel, mut reply) =
        (Socket::new(AF_NETLINK.into(), Type::DGRAM, Some(NETLINK_SOCK_DIAG.into()))?, [0; 512]);
    kernel.send(&request)?;
    let length = kernel.read(&mut reply)?;
    let word = |at: usize| {
        reply[..length].get(at..).and_then(|rest| rest.first_chunk().copied()).ok_or(io::ErrorKind::UnexpectedEof)
    };
    if reply[TYPE_AT..].starts_with(&SOCK_DIAG_BY_FAMILY.to_ne_bytes()) {
        return Ok(Some(u32::from_ne_bytes(word(INODE_AT)?)).filter(|inode| *inode != 0));
    }
    match Errno::from_raw_os_error(-i32::from_ne_bytes(word(ERROR_AT)?)) {
        Errno::NOENT => Ok(None),
        error => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn an_open_connection_has_the_inode_of_its_descriptor_and_a_closed_one_has_none() -> io::Result<()> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let caller = TcpStream::connect(listener.local_addr()?)?;
        let (local, remote) = (caller.local_addr()?, caller.peer_addr()?);
        assert_eq!(inode_of(local, remote)?.map(u64::from), Some(rustix::fs::fstat(&caller)?.st_ino));
        drop(caller);
        assert_eq!(inode_of(local, remote)?, None);
        Ok(())
    }
}
