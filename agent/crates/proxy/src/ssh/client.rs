//! The sandbox's end of a session. It has one channel, and forwards nothing.
//!
//! The kernel has said who the client is, so it needs no login. It has no other way out, so the key
//! that it is shown proves nothing and is made up on the spot.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use russh::{
    Channel, ChannelId, ChannelMsg, ChannelReadHalf, ChannelWriteHalf, Error,
    keys::ssh_key::private::Ed25519Keypair,
    server::{Auth, ChannelOpenHandle, Config, Handler, Msg, RunningSession, Session, run_stream},
};
use tokio::{net::TcpStream, sync::oneshot, time::timeout};

use super::line::{Line, receive};

pub const STDERR: u32 = 1;
/// For a client to read the last words, and hang up.
const LEAVE_TIME: Duration = Duration::from_secs(60);

pub struct Client {
    pub user: String,
    /// Empty if it asked for a shell or a subsystem.
    pub command: Vec<u8>,
    /// Whether it asked for the second version of git's protocol.
    pub is_modern: bool,
    pub reader: ChannelReadHalf,
    pub writer: ChannelWriteHalf<Msg>,
    session: RunningSession<Reception>,
    _line: Line,
}

struct Reception {
    user: String,
    opened: Option<oneshot::Sender<(String, Channel<Msg>)>>,
}

impl Client {
    /// Serves the connection until it asks to run something.
    pub async fn accept(socket: TcpStream) -> Option<Self> {
        let mut seed = [0; 32];
        boring::rand::rand_bytes(&mut seed).ok()?;
        let keys = vec![Ed25519Keypair::from_seed(&seed).into()];
        let config =
            Config { keys, channel_buffer_size: 16, inactivity_timeout: None, ..Config::default() };
        let (line, (opened, opening)) = (Line::new(&socket).ok()?, oneshot::channel());
        let reception = Reception { user: String::new(), opened: Some(opened) };
        let session = run_stream(Arc::new(config), socket, reception).await.ok()?;
        let (user, channel) = opening.await.ok()?;
        let ((mut reader, writer), mut is_modern) = (channel.split(), false);
        let command = loop {
            match reader.wait().await? {
                ChannelMsg::SetEnv { variable_name, variable_value, .. } => {
                    is_modern |= variable_name == "GIT_PROTOCOL" && variable_value == "version=2";
                }
                ChannelMsg::Exec { command, .. } => break command,
                ChannelMsg::RequestShell { .. } | ChannelMsg::RequestSubsystem { .. } => {
                    break Vec::new();
                }
                _ => {}
            }
        };
        Some(Self { user, command, is_modern, reader, writer, session, _line: line })
    }

    /// Refuses a push as a server would. Git reads no report before it has sent its whole pack.
    pub async fn reject(mut self, report: Bytes) {
        let discard = async { while receive(&mut self.reader).await.is_some() {} };
        let _ = tokio::join!(self.writer.data_bytes(report), discard);
        self.finish(String::new(), 0).await;
    }

    /// Ends the command, with `words` on its standard error.
    pub async fn finish(self, words: String, status: u32) {
        let Self { reader, writer, session, _line, .. } = self;
        // Unread data would hold up the session.
        drop(reader);
        let leave = async {
            if !words.is_empty() {
                writer.extended_data_bytes(STDERR, words).await?;
            }
            writer.exit_status(status).await?;
            writer.eof().await?;
            writer.close().await?;
            session.await
        };
        let _ = timeout(LEAVE_TIME, leave).await;
    }
}

/// Each request to run something is taken, so that a refusal can be explained.
impl Handler for Reception {
    type Error = Error;

    async fn auth_none(&mut self, user: &str) -> Result<Auth, Error> {
        user.clone_into(&mut self.user);
        Ok(Auth::Accept)
    }

    async fn channel_open_session(
        &mut self,
        channel: Channel<Msg>,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), Error> {
        if self
            .opened
            .take()
            .is_some_and(|opened| opened.send((self.user.clone(), channel)).is_ok())
        {
            reply.accept().await;
        }
        Ok(())
    }

    async fn exec_request(
        &mut self,
        id: ChannelId,
        _: &[u8],
        session: &mut Session,
    ) -> Result<(), Error> {
        session.channel_success(id)
    }

    async fn shell_request(&mut self, id: ChannelId, session: &mut Session) -> Result<(), Error> {
        session.channel_success(id)
    }

    async fn subsystem_request(
        &mut self,
        id: ChannelId,
        _: &str,
        session: &mut Session,
    ) -> Result<(), Error> {
        session.channel_success(id)
    }
}
