//! Which slots a credential has in a given request.

use http::HeaderName;
use http::header::AUTHORIZATION;
use keyfence_policy::{Dialect, Glob, HostPattern};

use super::slot::{Slot, SlotKey, for_git};
use super::{Auth, Credential, Fill, OnConflict, Profile, Protocol, Style, hosts_overlap};

pub(crate) enum Placement {
    /// No style is declared, so it goes wherever its placeholder stands.
    Anywhere,
    Slots(Box<Slots>),
    /// An AWS key, which signs and whose secret part goes nowhere.
    Signature,
    /// A client certificate, which goes into the handshake and never into a request.
    Certificate,
}

pub(crate) struct Slots {
    pub fill: Fill,
    pub on_conflict: OnConflict,
    overrides: Vec<Override>,
    usual: Slot,
    git: Option<Slot>,
}

struct Override {
    host: Option<HostPattern>,
    path: Option<Glob>,
    slot: Slot,
}

impl Placement {
    pub fn new(profile: &Profile, index: usize) -> Result<Self, String> {
        if profile.aws_keys().is_some_and(|keys| keys.contains(index)) {
            return Ok(Self::Signature);
        }
        if profile.credentials.get(index).is_some_and(Credential::is_certificate) {
            return Ok(Self::Certificate);
        }
        let auth = profile.credentials.get(index).and_then(|credential| credential.auth.as_ref());
        auth.map_or(Ok(Self::Anywhere), |auth| Ok(Self::Slots(Box::new(Slots::new(auth)?))))
    }

    /// The slots that it may fill at `host`, on one path or another.
    pub fn keys_at(&self, host: Option<&HostPattern>) -> Vec<SlotKey> {
        let slots = match self {
            Self::Anywhere => return Vec::new(),
            Self::Signature => return vec![SlotKey::Header(AUTHORIZATION)],
            Self::Certificate => return vec![SlotKey::Certificate],
            Self::Slots(slots) => slots,
        };
        let applies =
            |o: &&Override| o.host.as_ref().zip(host).is_none_or(|(a, b)| hosts_overlap(a, b));
        let overrides = slots.overrides.iter().filter(applies);
        let displaced = overrides.clone().any(|o| o.path.is_none() && o.host.as_ref() == host);
        let usual = (!displaced).then_some(&slots.usual);
        overrides.map(|o| &o.slot).chain(usual).map(Slot::key).collect()
    }

    /// The slot for a request that the agent itself makes or routes, in which no placeholder
    /// shows the way. With no declared style, that is where the protocol's vendor wants a key.
    pub fn own_slot(&self, host: &str, path: &str, protocol: Option<Protocol>) -> Option<Slot> {
        match self {
            Self::Slots(slots) => slots.at(host, path).next().cloned(),
            Self::Signature | Self::Certificate => None,
            Self::Anywhere if protocol == Some(Protocol::AnthropicMessages) => Some(Slot::Header {
                name: HeaderName::from_static("x-api-key"),
                prefix: String::new(),
            }),
            Self::Anywhere => Slot::new(&Auth::default()).ok(),
        }
    }
}

impl Slots {
    fn new(auth: &Auth) -> Result<Self, String> {
        let overrides = auth.overrides.iter().map(|special| {
            Ok(Override {
                host: special.host.clone(),
                path: special.path.as_ref().map(|path| Glob::new(path, Dialect::AllowPath)),
                slot: Slot::new(special)?,
            })
        });
        let usual = Slot::new(auth)?;
        let is_bearer =
            auth.style == Style::Bearer && usual.key() == SlotKey::Header(AUTHORIZATION);
        Ok(Self {
            fill: auth.fill,
            on_conflict: auth.on_conflict,
            overrides: overrides.collect::<Result<_, String>>()?,
            git: is_bearer.then(|| for_git(auth)),
            usual,
        })
    }

    /// Its slots in a request, never none. The first is the one to fill.
    pub fn at<'a>(
        &'a self,
        host: &'a str,
        path: &'a str,
    ) -> impl Iterator<Item = &'a Slot> + Clone {
        let overrides = self.overrides.iter().filter(move |special| {
            special.host.as_ref().is_none_or(|own| own.matches(host))
                && special.path.as_ref().is_none_or(|own| own.matches(path))
        });
        let usual = self.git.as_ref().filter(|_| is_git_path(path)).unwrap_or(&self.usual);
        let usual = overrides.clone().next().is_none().then_some(usual);
        overrides.map(|special| &special.slot).chain(usual)
    }
}

/// Git's smart HTTP and LFS, where hosts refuse Bearer.
fn is_git_path(path: &str) -> bool {
    ["/info/refs", "/git-upload-pack", "/git-receive-pack"].iter().any(|end| path.ends_with(end))
        || path.contains("/info/lfs/")
        || path.contains("/gitlab-lfs/")
}

/// Where the credential at `index` goes, in a few words.
pub(crate) fn describe_place(profile: &Profile, index: usize) -> String {
    match Placement::new(profile, index) {
        Ok(Placement::Slots(slots)) => slots.usual.to_string(),
        Ok(Placement::Signature) => "SigV4 signature".to_owned(),
        Ok(Placement::Certificate) => "TLS client certificate".to_owned(),
        Ok(Placement::Anywhere) | Err(_) => {
            "a header value, Basic, the query or the path".to_owned()
        }
    }
}
