//! Takes a sandbox's queries over UDP and TCP.

use std::{io, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use hickory_proto::{
    op::ResponseCode,
    rr::{RData, Record, RecordType},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::timeout,
};

use super::{
    Names,
    draft::{Draft, TTL_SECONDS, draft},
};

const MAX_QUERY: usize = 1500;
const IDLE: Duration = Duration::from_secs(10);
/// Datagrams that may wait for a directory. Any more are dropped, and their clients ask again.
const WAITING: usize = 64;

pub trait Directory: Sync {
    /// The records of a kind that cannot be made up, or the code that says why there are none.
    fn find(
        &self,
        name: &str,
        kind: RecordType,
    ) -> impl Future<Output = Result<Vec<RData>, ResponseCode>> + Send;
}

pub async fn serve_datagrams(socket: &UdpSocket, names: &Names, directory: &impl Directory) {
    let (mut buffer, mut waiting) = (vec![0; MAX_QUERY], FuturesUnordered::new());
    loop {
        let received = tokio::select! {
            received = socket.recv_from(&mut buffer) => received,
            Some(_) = waiting.next() => continue,
        };
        let Ok((length, client)) = received else { continue };
        let Some(draft) = buffer.get(..length).and_then(|query| draft(query, names)) else {
            continue;
        };
        let (room, may_wait) = (draft.room, draft.wanted.is_some());
        let reply = async move {
            socket.send_to(&complete(draft, directory, room).await?, client).await.ok()
        };
        if !may_wait {
            reply.await;
        } else if waiting.len() < WAITING {
            waiting.push(reply);
        }
    }
}

pub async fn serve_stream(
    mut stream: TcpStream,
    names: &Names,
    directory: &impl Directory,
) -> io::Result<()> {
    loop {
        let mut query =
            vec![0; usize::from(timeout(IDLE, stream.read_u16()).await??).min(MAX_QUERY)];
        timeout(IDLE, stream.read_exact(&mut query)).await??;
        let draft = draft(&query, names).ok_or(io::ErrorKind::InvalidData)?;
        let reply =
            complete(draft, directory, u16::MAX.into()).await.ok_or(io::ErrorKind::InvalidData)?;
        let framed = [&(reply.len() as u16).to_be_bytes(), reply.as_slice()].concat();
        timeout(IDLE, stream.write_all(&framed)).await??;
    }
}

/// A reply that is longer than `room` says only that, and the client asks again over TCP.
async fn complete(draft: Draft, directory: &impl Directory, room: usize) -> Option<Vec<u8>> {
    let Draft { mut reply, wanted, .. } = draft;
    if let Some((name, kind)) = wanted {
        let owner = reply.query()?.name().clone();
        let record = |data| Record::from_rdata(owner.clone(), TTL_SECONDS, data);
        match directory.find(&name, kind).await {
            Ok(found) => reply.add_answers(found.into_iter().map(record)),
            Err(code) => reply.set_response_code(code),
        };
    }
    let whole = reply.to_vec().ok().filter(|whole| whole.len() <= room);
    whole.or_else(|| reply.truncate().to_vec().ok())
}
