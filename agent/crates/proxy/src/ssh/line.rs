//! What the two ends of a session have in common.

use std::os::fd::{AsFd, OwnedFd};

use bytes::Bytes;
use russh::{ChannelMsg, ChannelReadHalf};
use rustix::net::{Shutdown, shutdown};
use tokio::net::TcpStream;

/// Ends a connection when it is dropped. russh keeps the socket in a task of its own.
pub struct Line(OwnedFd);

impl Line {
    pub fn new(socket: &TcpStream) -> std::io::Result<Self> {
        socket.as_fd().try_clone_to_owned().map(Self)
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let _ = shutdown(&self.0, Shutdown::Both);
    }
}

/// The next piece of what the other end writes. `None` at its end.
pub async fn receive(channel: &mut ChannelReadHalf) -> Option<Bytes> {
    loop {
        match channel.wait().await? {
            ChannelMsg::Data { data } => return Some(data),
            ChannelMsg::Eof | ChannelMsg::Close => return None,
            _ => {}
        }
    }
}
