//! Opens a tunnel through the operator's HTTP proxy.

use std::io;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{ParentProxy, target::authority};

const MAX_REPLY: usize = 16 << 10;

pub async fn connect(proxy: &ParentProxy, host: &str, port: u16) -> io::Result<TcpStream> {
    let blame = |error: io::Error| io::Error::other(format!("the parent proxy: {error}"));
    let mut socket = TcpStream::connect((proxy.host.as_str(), proxy.port)).await.map_err(blame)?;
    let target = authority(host, Some(port));
    let login = proxy.authorization.as_ref();
    let login = login
        .map(|value| format!("Proxy-Authorization: {}\r\n", value.expose()))
        .unwrap_or_default();
    let request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n");
    socket.write_all(request.as_bytes()).await.map_err(blame)?;

    // Byte by byte, because what follows the head is the server's, and may be there already.
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_REPLY {
        head.push(socket.read_u8().await.map_err(blame)?);
    }
    let status = head.split(|byte| *byte == b' ').nth(1).and_then(|code| code.get(..3));
    match status.and_then(|code| http::StatusCode::from_bytes(code).ok()) {
        Some(status) if status.is_success() && head.len() < MAX_REPLY => Ok(socket),
        Some(status) => Err(io::Error::other(format!("the parent proxy answered {status}"))),
        None => Err(io::Error::other("the parent proxy does not speak HTTP")),
    }
}
