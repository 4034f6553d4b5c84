//! Git over SSH. The proxy is the server to the sandbox and the client to the remote, so that no key
//! enters the sandbox, and what git asks is judged as it is over HTTP.

mod client;
mod command;
mod line;
mod relay;
mod remote;

use std::{sync::Arc, time::Duration};

use tokio::{net::TcpStream, time::timeout};

use self::client::Client;
pub use self::command::Command;
use crate::{flow::Flow, refusal::Refusal};

/// What ssh exits with when it fails itself.
const FAILURE: u32 = 255;

/// Looks at what the client has sent so far, without taking it.
pub(crate) async fn is_greeted(socket: &TcpStream) -> bool {
    let mut start = [0; 4];
    timeout(Duration::ZERO, socket.peek(&mut start)).await.is_ok() && start == *b"SSH-"
}

pub(crate) async fn serve(flow: Arc<Flow>, socket: TcpStream, refused: Option<Refusal>) {
    // Like a WebSocket, a session has large buffers.
    let Ok(_slot) = flow.gate.websockets.clone().try_acquire_owned() else {
        return flow.refuse(&Refusal::Limit("WebSockets and SSH sessions"));
    };
    let accepted = timeout(flow.gate.proxy.limits.handshake_time(), Client::accept(socket)).await;
    let Some(mut client) = accepted.ok().flatten() else {
        return flow.refuse(&refused.unwrap_or(Refusal::NotGit("the SSH client ran no command")));
    };
    // The policy is asked again, now that there is more to say. But a failed dial stands.
    let outcome = match refused.filter(|refusal| !matches!(refusal, Refusal::Policy(_))) {
        Some(refusal) => Err(refusal),
        None => relay::run(&flow, &mut client).await,
    };
    let refusal = match outcome {
        Ok(status) => return client.finish(String::new(), status.unwrap_or(FAILURE)).await,
        Err(refusal) => refusal,
    };
    let decision = flow.note(&refusal);
    let words = refusal.words(&decision);
    flow.record(decision);
    match refusal {
        Refusal::Push { report, .. } => client.reject(report).await,
        _ => client.finish(words, FAILURE).await,
    }
}
