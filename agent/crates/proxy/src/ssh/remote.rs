//! The far end of a session: checked against the user's `known_hosts`, and entered with their keys.

use std::sync::Arc;

use keyfence_policy::{Destination, Permit};
use keyfence_provider::profile::keeper::{Answer, Question};
use russh::{
    ChannelReadHalf, ChannelWriteHalf, Preferred, Signer,
    client::{Config, Handle, Handler, Msg, connect_stream},
    keys::{Algorithm, HashAlg, PublicKey, PublicKeyOrCertificate, agent::AgentIdentity},
};
use tokio::{net::TcpStream, time::timeout};

use super::{command::Command, line::Line};
use crate::{gate::Gate, keeper::Keeper, limits::DIAL_TIME, refusal::Refusal, upstream::Reached};

/// As many as sshd lets a client try.
const MOST_KEYS: usize = 6;

pub struct Remote {
    pub reader: ChannelReadHalf,
    pub writer: ChannelWriteHalf<Msg>,
    pub reached: Reached,
    _connection: (Handle<KnownKeys>, Line),
}

/// What to run there, and as whom.
pub struct Errand<'a> {
    pub user: &'a str,
    pub command: &'a Command,
    pub is_modern: bool,
}

struct KnownKeys(Vec<PublicKey>);

impl Remote {
    pub async fn run(gate: &Gate, permit: &Permit, errand: Errand<'_>) -> Result<Self, Refusal> {
        let destination = permit.destination();
        let failed = |error: russh::Error| Refusal::upstream(destination, &error);
        let (host_keys, user_keys) = keys(&gate.keeper, destination).await?;
        let guard = |address| permit.check_address(address);
        let (socket, reached) = gate.pool.dialer.dial(destination, &guard).await?;
        let line = Line::new(&socket).map_err(|error| failed(error.into()))?;
        let mut handle = connect(socket, host_keys).await.map_err(|error| match error {
            russh::Error::UnknownKey => Refusal::HostKey(destination.clone()),
            error => failed(error),
        })?;
        if !log_in(&mut handle, errand.user, user_keys, &gate.keeper).await? {
            return Err(Refusal::Keys(format!("{destination} took none of your SSH keys")));
        }
        let channel = handle.channel_open_session().await.map_err(failed)?;
        if errand.is_modern {
            channel.set_env(false, "GIT_PROTOCOL", "version=2").await.map_err(failed)?;
        }
        channel.exec(true, errand.command.to_string()).await.map_err(failed)?;
        let (reader, writer) = channel.split();
        Ok(Self { reader, writer, reached, _connection: (handle, line) })
    }
}

/// The server's keys, and the user's.
async fn keys(
    keeper: &Keeper,
    server: &Destination,
) -> Result<(Vec<PublicKey>, Vec<PublicKey>), Refusal> {
    let question = Question::Keys { host: server.host.clone(), port: server.port };
    let Answer::Keys { host, user } = keeper.ask(question).await? else {
        return Err(Refusal::Keys("the answer held no keys".to_owned()));
    };
    let parse = |keys: Vec<String>| keys.iter().filter_map(|key| key.parse().ok()).collect();
    Ok((parse(host), parse(user)))
}

async fn connect(
    socket: TcpStream,
    known: Vec<PublicKey>,
) -> Result<Handle<KnownKeys>, russh::Error> {
    // A server has keys of several kinds, and must show one that can be checked.
    let is_known = |offered: &Algorithm| match offered {
        Algorithm::Rsa { hash } => {
            hash.is_some() && known.iter().any(|key| key.algorithm().is_rsa())
        }
        _ => known.iter().any(|key| key.algorithm() == *offered),
    };
    let key = Preferred::DEFAULT.key.iter().filter(|offered| is_known(offered)).cloned().collect();
    let preferred = Preferred { key, ..Preferred::DEFAULT };
    let config = Config { preferred, channel_buffer_size: 16, ..Config::default() };
    timeout(DIAL_TIME, connect_stream(Arc::new(config), socket, KnownKeys(known))).await?
}

async fn log_in(
    handle: &mut Handle<KnownKeys>,
    user: &str,
    keys: Vec<PublicKey>,
    mut keeper: &Keeper,
) -> Result<bool, Refusal> {
    for key in keys.into_iter().take(MOST_KEYS) {
        let hash = key.algorithm().is_rsa().then_some(HashAlg::Sha512);
        if handle.authenticate_publickey_with(user, key, hash, &mut keeper).await?.success() {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Handler for KnownKeys {
    type Error = russh::Error;

    async fn check_server_key(
        &mut self,
        shown: &PublicKeyOrCertificate,
    ) -> Result<bool, Self::Error> {
        let PublicKeyOrCertificate::PublicKey { key, .. } = shown else { return Ok(false) };
        Ok(self.0.iter().any(|known| known.key_data() == key.key_data()))
    }
}

impl Signer for &Keeper {
    type Error = Refusal;

    async fn auth_sign(
        &mut self,
        identity: &AgentIdentity,
        _: Option<HashAlg>,
        data: Vec<u8>,
    ) -> Result<Vec<u8>, Refusal> {
        let key = identity.public_key().to_openssh().unwrap_or_default();
        self.signature(Question::Login { key, data }).await
    }
}

impl From<russh::SendError> for Refusal {
    fn from(_: russh::SendError) -> Self {
        Self::Keys("the server hung up during the login".to_owned())
    }
}
