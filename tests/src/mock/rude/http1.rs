//! The rude origin's HTTP/1.1, written out because no library would be so rude.

use bytes::Bytes;
use nix::libc::linger;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_boring::SslStream;

use super::manner::Fault;
use super::visit::{Book, Line, PAUSE};
use crate::mock::Error;

struct Http1 {
    stream: BufReader<SslStream<TcpStream>>,
    /// What is left of the request's body, or of its chunk.
    unread: usize,
    reads_chunks: bool,
    writes_chunks: bool,
}

pub async fn serve(stream: SslStream<TcpStream>, book: &Book) -> Result<(), Error> {
    let mut line = Http1 {
        stream: BufReader::new(stream),
        unread: 0,
        reads_chunks: false,
        writes_chunks: false,
    };
    loop {
        let first = line.next_line().await?;
        let [method, path, _] = Vec::from_iter(first.split(' '))[..] else { return Ok(()) };
        while let Some((name, value)) = line.next_line().await?.to_lowercase().split_once(": ") {
            match name {
                "content-length" => line.unread = value.parse()?,
                "transfer-encoding" => line.reads_chunks = true,
                _ => {}
            }
        }
        let (number, fault) = book.enter(method, path);
        book.serve(number, &mut line).await?;
        if fault == Fault::GoAway {
            return Ok(line.stream.shutdown().await?);
        }
    }
}

impl Http1 {
    async fn next_line(&mut self) -> Result<String, Error> {
        let mut line = String::new();
        match self.stream.read_line(&mut line).await? {
            0 => Err("the client has left".into()),
            _ => Ok(line.trim_end().into()),
        }
    }
}

impl Line for Http1 {
    const TRUNCATES_BY_LENGTH: bool = false;

    async fn read(&mut self) -> Result<Option<Bytes>, Error> {
        if self.reads_chunks {
            self.unread = usize::from_str_radix(&self.next_line().await?, 16)?;
        }
        let mut piece =
            vec![0; if self.reads_chunks { self.unread } else { self.unread.min(8192) }];
        self.unread -= self.stream.read_exact(&mut piece).await?;
        if self.reads_chunks {
            self.next_line().await?;
            self.reads_chunks = !piece.is_empty();
        }
        Ok((!piece.is_empty()).then(|| piece.into()))
    }

    async fn begin(&mut self, length: Option<usize>) -> Result<(), Error> {
        self.writes_chunks = length.is_none();
        let framing = length.map_or("Transfer-Encoding: chunked".into(), |length| {
            format!("Content-Length: {length}")
        });
        Ok(self
            .stream
            .write_all(format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n").as_bytes())
            .await?)
    }

    async fn write(&mut self, mut bytes: Bytes, is_last: bool) -> Result<(), Error> {
        if self.writes_chunks {
            let size = format!("{:x}\r\n", bytes.len());
            let chunk = if bytes.is_empty() {
                Vec::new()
            } else {
                [size.as_bytes(), &bytes, b"\r\n"].concat()
            };
            bytes = [&chunk[..], if is_last { &b"0\r\n\r\n"[..] } else { b"" }].concat().into();
        }
        Ok(self.stream.write_all(&bytes).await?)
    }

    async fn commit(&mut self, fault: Fault) -> Result<(), Error> {
        let socket = self.stream.get_ref().get_ref();
        match fault {
            Fault::None | Fault::GoAway => return Ok(()),
            Fault::Stall | Fault::Shrink => {
                sleep(PAUSE).await;
                return Ok(());
            }
            Fault::Reset(_) => {
                setsockopt(socket, sockopt::Linger, &linger { l_onoff: 1, l_linger: 0 })?
            }
            Fault::Truncate | Fault::HangUp => self.stream.shutdown().await?,
        }
        Err("the connection is over".into())
    }

    fn disowns(_: Fault) -> bool {
        false
    }
}
