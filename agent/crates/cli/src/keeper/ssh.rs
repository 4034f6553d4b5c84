//! The user's side of an SSH login: their `known_hosts`, their key files and their ssh-agent.

use std::{
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use russh::keys::{
    HashAlg, PrivateKey, PublicKey,
    agent::{AgentIdentity, client::AgentClient},
    decode_secret_key,
    signature::Signer,
    ssh_encoding::Encode,
};

use super::tool::{self, spared};
use crate::host::{Exposed, person, small_file};

const KEY_FILES: [&str; 3] = [".ssh/id_ed25519", ".ssh/id_ecdsa", ".ssh/id_rsa"];
/// For RSA, as the proxy announces it.
const HASH: HashAlg = HashAlg::Sha512;

type Agent = AgentClient<tokio::net::UnixStream>;

/// The keys that the user knows a server by. OpenSSH reads the files, with their hashes and patterns.
pub fn host_keys(host: &str, port: u16, exposed: &Exposed) -> Result<Vec<String>> {
    let name = if port == 22 { host.to_owned() } else { format!("[{host}]:{port}") };
    let mut lines = String::new();
    for file in [person::own_home().join(".ssh/known_hosts"), "/etc/ssh/ssh_known_hosts".into()] {
        let exists = || Ok(file.exists().then(|| spared(&file, exposed)));
        let Some(file) = person::with_their_rights(exists)?.transpose()? else { continue };
        let mut search = tool::command("ssh-keygen", exposed)?;
        let found = search.args(["-F", &name, "-f"]).arg(file).stdin(Stdio::null()).output()?;
        lines += &String::from_utf8_lossy(&found.stdout);
    }
    let (mut known, mut revoked) = (Vec::new(), Vec::new());
    for line in lines.lines() {
        match Vec::from_iter(line.split_whitespace()).as_slice() {
            ["@revoked", _, kind, key, ..] => revoked.push(format!("{kind} {key}")),
            [hosts, kind, key, ..] if !hosts.starts_with(['@', '#']) => {
                known.push(format!("{kind} {key}"))
            }
            _ => {}
        }
    }
    known.retain(|key| !revoked.contains(key));
    ensure!(
        !known.is_empty(),
        "your known_hosts has no key for {name}; connect to it once outside the sandbox"
    );
    Ok(known)
}

/// The user's keys. Those that need a passphrase can be used only through their ssh-agent.
pub struct Keys {
    files: Vec<PrivateKey>,
    agent: Option<UnixStream>,
    /// Set if the user has named one key, which is then the only one.
    only: Option<PublicKey>,
}

impl Keys {
    pub fn find(named: Option<&Path>, exposed: &Exposed) -> Result<Self> {
        person::with_their_rights(|| {
            let text =
                |path: &Path| String::from_utf8(small_file(&spared(path, exposed).ok()?)?).ok();
            let usual = || KEY_FILES.map(|file| person::own_home().join(file)).into();
            let paths: Vec<PathBuf> = named.map_or_else(usual, |named| vec![named.to_owned()]);
            let files = paths.iter().filter_map(|path| decode_secret_key(&text(path)?, None).ok());
            let files = Vec::from_iter(files);
            let only = named.map(|named| {
                let beside = || text(&named.with_added_extension("pub"))?.trim().parse().ok();
                let public = files.first().map(|key| key.public_key().clone()).or_else(beside);
                public.with_context(|| format!("cannot read a key from {}", named.display()))
            });
            let socket =
                person::variable("SSH_AUTH_SOCK").filter(|path| exposed.spares(path.as_ref()));
            let agent = socket.and_then(|path| UnixStream::connect(path).ok());
            Ok(Self { only: only.transpose()?, files, agent })
        })
    }

    pub fn public(self) -> Result<Vec<String>> {
        let of_agent = ask(self.agent, async |agent| agent.request_identities().await);
        let of_agent =
            of_agent.unwrap_or_default().into_iter().map(|it| it.public_key().into_owned());
        let all = of_agent.chain(self.files.iter().map(|key| key.public_key().clone()));
        let mut keys = indexmap::IndexSet::new();
        for key in self.only.map_or_else(|| all.collect(), |only| vec![only]) {
            // A comment is often a name or a path.
            keys.insert(PublicKey::from(key.key_data().clone()).to_openssh()?);
        }
        ensure!(
            !keys.is_empty(),
            "you have no SSH key in ~/.ssh that needs no passphrase, and none in an ssh-agent; use ssh-add"
        );
        Ok(keys.into_iter().collect())
    }

    /// `data`, followed by its signature.
    pub fn sign(self, key: &str, mut data: Vec<u8>) -> Result<Vec<u8>> {
        let key: PublicKey = key.parse()?;
        let Some(file) =
            self.files.iter().find(|own| own.public_key().key_data() == key.key_data())
        else {
            let hash = key.algorithm().is_rsa().then_some(HASH);
            let identity = AgentIdentity::from(key);
            let signed =
                ask(self.agent, async |agent| agent.sign_request(&identity, hash, data).await);
            return signed.context("your ssh-agent did not sign");
        };
        let signature = match file.key_data().rsa() {
            Some(pair) => (pair, Some(HASH)).try_sign(&data)?,
            None => file.try_sign(&data)?,
        };
        signature.encode_prefixed(&mut data)?;
        Ok(data)
    }
}

fn ask<T>(
    agent: Option<UnixStream>,
    question: impl AsyncFnOnce(&mut Agent) -> Result<T, russh::keys::Error>,
) -> Result<T> {
    let socket = agent.context("none is running")?;
    socket.set_nonblocking(true)?;
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        Ok(question(&mut AgentClient::connect(tokio::net::UnixStream::from_std(socket)?)).await?)
    })
}
