//! The rude origin's HTTP/2. h2 speaks it through a pipe, so that frames can be put in between its own.

use std::sync::Arc;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, copy, duplex, split};
use tokio::net::TcpStream;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_boring::SslStream;

use super::manner::Fault;
use super::visit::{Book, Line, PAUSE};
use crate::mock::Error;

const WINDOW: u32 = 65_535;
const TINY_WINDOW: u32 = 100;

/// Takes whole frames for the client, and `None` to hang up.
type Frames = UnboundedSender<Option<Vec<u8>>>;

struct Http2 {
    request: RecvStream,
    respond: SendResponse<Bytes>,
    reply: Option<SendStream<Bytes>>,
    frames: Frames,
    windows: UnboundedSender<u32>,
}

pub async fn serve(stream: SslStream<TcpStream>, book: Arc<Book>) -> Result<(), Error> {
    let ((mut from_client, mut to_client), (near, far)) = (split(stream), duplex(64 << 10));
    let ((mut from_h2, mut to_h2), (frames, mut outgoing)) = (split(near), unbounded_channel());
    let gather = async {
        loop {
            let mut frame = vec![0; 9];
            from_h2.read_exact(&mut frame).await?;
            frame.resize(9 + u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize, 0);
            from_h2.read_exact(&mut frame[9..]).await?;
            frames.send(Some(frame))?;
        }
    };
    let send = async {
        while let Some(Some(frame)) = outgoing.recv().await {
            to_client.write_all(&frame).await?;
        }
        to_client.shutdown().await
    };
    tokio::select! {
        ended = gather => ended,
        ended = send => Ok(ended?),
        ended = copy(&mut from_client, &mut to_h2) => Ok(ended.map(drop)?),
        ended = accept(far, book, &frames) => ended,
    }
}

async fn accept(pipe: DuplexStream, book: Arc<Book>, frames: &Frames) -> Result<(), Error> {
    let mut connection = h2::server::handshake(pipe).await?;
    let (windows, mut wanted) = unbounded_channel();
    let (mut visits, mut left_out, mut window) = (JoinSet::new(), Vec::new(), None);
    loop {
        // One change of settings at a time: another fails until the client has acknowledged it.
        window.take_if(|size| connection.set_initial_window_size(*size).is_ok());
        let (request, respond) = tokio::select! {
            accepted = connection.accept() => accepted.ok_or("the client has left")??,
            size = wanted.recv() => {
                window = size;
                continue;
            }
            () = sleep(PAUSE), if window.is_some() => continue,
        };
        let (number, fault) = book.enter(request.method().as_str(), request.uri().path());
        if left_out.is_empty() && fault != Fault::GoAway {
            let (book, frames, windows) = (book.clone(), frames.clone(), windows.clone());
            let mut line =
                Http2 { request: request.into_body(), respond, reply: None, frames, windows };
            visits.spawn(async move { book.serve(number, &mut line).await });
            continue;
        }
        book.disown(number);
        if left_out.is_empty() {
            let last = respond.stream_id().as_u32().saturating_sub(2).to_be_bytes();
            frames.send(Some([&[0, 0, 8, 7, 0, 0, 0, 0, 0][..], &last, &[0; 4]].concat()))?;
        }
        // Kept, so that h2 says nothing of it, and read, so that it leaves the others some window.
        let mut body = request.into_body();
        left_out.push(respond);
        visits.spawn(async move {
            while let Some(Ok(bytes)) = body.data().await {
                body.flow_control().release_capacity(bytes.len())?;
            }
            Ok(())
        });
    }
}

impl Line for Http2 {
    const TRUNCATES_BY_LENGTH: bool = true;

    async fn read(&mut self) -> Result<Option<Bytes>, Error> {
        let bytes = self.request.data().await.transpose()?;
        self.request.flow_control().release_capacity(bytes.as_ref().map_or(0, Bytes::len))?;
        Ok(bytes)
    }

    async fn begin(&mut self, length: Option<usize>) -> Result<(), Error> {
        let mut head = http::Response::new(());
        head.headers_mut()
            .extend(length.map(|length| (http::header::CONTENT_LENGTH, length.into())));
        self.reply = Some(self.respond.send_response(head, false)?);
        Ok(())
    }

    async fn write(&mut self, bytes: Bytes, is_last: bool) -> Result<(), Error> {
        Ok(self.reply.as_mut().unwrap().send_data(bytes, is_last)?)
    }

    async fn commit(&mut self, fault: Fault) -> Result<(), Error> {
        match fault {
            Fault::None | Fault::GoAway => return Ok(()),
            Fault::Stall => {
                sleep(PAUSE).await;
                return Ok(());
            }
            Fault::Shrink => {
                self.windows.send(TINY_WINDOW)?;
                sleep(PAUSE).await;
                return Ok(self.windows.send(WINDOW)?);
            }
            Fault::Reset(reason) => self.respond.send_reset(reason),
            Fault::Truncate => self.write(Bytes::new(), true).await?,
            Fault::HangUp => {
                self.frames.send(None)?;
                std::future::pending().await
            }
        }
        Err("the stream is over".into())
    }

    fn disowns(fault: Fault) -> bool {
        fault == Fault::Reset(Reason::REFUSED_STREAM)
    }
}
