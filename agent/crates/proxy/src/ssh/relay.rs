//! The path of one command: decided, run on the remote, and relayed for as long as it is allowed.

use std::sync::Arc;

use bytes::Bytes;
use keyfence_audit::Decision;
use keyfence_policy::{Admission, Denial, Permit, Push, Request};
use keyfence_provider::{Holder, profile::keeper::KeyUse};
use russh::{ChannelMsg, ChannelReadHalf, ChannelWriteHalf, client, server};

use super::{
    client::{Client, STDERR},
    command::Command,
    line::receive,
    remote::{Errand, Remote},
};
use crate::{
    flow::{Flow, Standing},
    git::{self, Inquiry, Judged, Transport},
    lease::{Claim, Lease},
    refusal::Refusal,
    snapshot::Snapshot,
    upstream::Reached,
};

/// Returns the command's exit status, if the remote gave one.
pub async fn run(flow: &Arc<Flow>, client: &mut Client) -> Result<Option<u32>, Refusal> {
    let command = &Command::parse(&client.command).map_err(Refusal::NotGit)?;
    let user = plain_user(&client.user)?;
    let standing = &*flow.standing().await;
    // A push begins with the remote's list of refs, before the client has said what it wants.
    let request = Request::of_git(&command.repository, command.pushes().then(Push::default));
    let (admission, permit) = decide(flow, &standing.snapshot, &standing.holder, &request)?;
    let errand = Errand { user, command, is_modern: client.is_modern && !command.pushes() };
    let mut remote = Remote::run(&flow.gate, &permit, errand).await?;

    let session = Session { flow, standing, user, command, reached: remote.reached };
    let mut lease = session.lease(request.clone());
    let mut up = Upward { session, from: &mut client.reader, to: &remote.writer };
    let relay = async {
        tokio::select! {
            status = pass_down(&mut remote.reader, &client.writer) => Ok(status),
            left = up.pass(&admission, permit, request) => left.map(|()| None),
        }
    };
    lease.guard(relay).await?
}

fn plain_user(user: &str) -> Result<&str, Refusal> {
    let is_plain = user.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte));
    (is_plain && user.len() <= 255)
        .then_some(user)
        .ok_or(Refusal::NotGit("the user's name is not a plain one"))
}

/// The policy must allow it at a git endpoint, and a provider must lend the caller its user's keys.
fn decide(
    flow: &Flow,
    snapshot: &Snapshot,
    holder: &Holder,
    request: &Request,
) -> Result<(Admission, Permit), Refusal> {
    let admission =
        flow.admit(snapshot).map_err(|denial| snapshot.engine.explain(&denial, request))?;
    let permit = admission.decide(request, None)?;
    if !admission.speaks_git() {
        return Err(Refusal::NotGit("SSH passes only to an endpoint with `protocol: git`"));
    }
    let keys = snapshot.credentials.own_keys(KeyUse::Ssh).ok_or_else(|| {
        Refusal::Keys("the sandbox has no key to log in with; start it with --provider ssh".into())
    })?;
    keys.admit(holder)?;
    Ok((admission, permit))
}

struct Session<'a> {
    flow: &'a Arc<Flow>,
    standing: &'a Standing,
    user: &'a str,
    command: &'a Command,
    reached: Reached,
}

impl Session<'_> {
    fn lease(&self, request: Request) -> Lease {
        let (flow, holder) = (self.flow.clone(), self.standing.holder.clone());
        let claim = Permitted { flow, holder, request, reached: self.reached };
        Lease::new(Arc::new(claim), self.standing.snapshot.clone())
    }

    fn record(&self, permit: &Permit, request: &Request) {
        let push = request.push().filter(|push| !push.updates.is_empty());
        let push = push.map(|push| format!(": {push}")).unwrap_or_default();
        let decision = self.flow.allow(permit);
        let reason =
            decision.reason.clone().unwrap_or(format!("{} as {}{push}", self.command, self.user));
        self.flow.gate.watcher.permitted(permit);
        self.flow.record(Decision { reason: Some(reason), ..decision });
    }
}

/// What the client writes, on its way to the remote.
struct Upward<'a> {
    session: Session<'a>,
    from: &'a mut ChannelReadHalf,
    to: &'a ChannelWriteHalf<client::Msg>,
}

impl Upward<'_> {
    /// Returns when the client has left, or is refused.
    async fn pass(
        &mut self,
        admission: &Admission,
        permit: Permit,
        request: Request,
    ) -> Result<(), Refusal> {
        let Judged { permit, request, start } = match self.session.command.pushes() {
            true => git::judge(&self.session.flow.gate, admission, request, self).await?,
            false => Judged { permit, request, start: Bytes::new() },
        };
        self.session.record(&permit, &request);
        let mut lease = self.session.lease(request);
        let copy = async {
            let mut next = Some(start);
            while let Some(piece) = next {
                self.to.data_bytes(piece).await?;
                next = receive(self.from).await;
            }
            self.to.eof().await
        };
        let _ = lease.guard(copy).await?;
        while self.from.wait().await.is_some_and(|message| !matches!(message, ChannelMsg::Close)) {}
        Ok(())
    }
}

impl Transport for Upward<'_> {
    async fn receive(&mut self) -> Result<Option<Bytes>, Refusal> {
        Ok(receive(self.from).await)
    }

    /// The remote is on the line already, so a push over SSH is not held.
    async fn appeal(
        &mut self,
        denial: Denial,
        _: &Request,
        _: Vec<String>,
    ) -> Result<Permit, Refusal> {
        Err(denial.into())
    }

    /// On a connection of its own, since not every server runs two commands on one.
    async fn inquire(
        &mut self,
        permit: &Permit,
        _: &Request,
        mut inquiry: Inquiry,
    ) -> Result<bool, Refusal> {
        let Session { flow, user, command, .. } = self.session;
        let errand = Errand { user, command: &command.fetch(), is_modern: false };
        let mut remote = Remote::run(&flow.gate, permit, errand).await?;
        let _ = remote.writer.data_bytes(inquiry.question()).await;
        while let Some(piece) = receive(&mut remote.reader).await {
            if let Some(answer) = inquiry.hear(&piece) {
                return Ok(answer);
            }
        }
        Ok(false)
    }
}

async fn pass_down(from: &mut ChannelReadHalf, to: &ChannelWriteHalf<server::Msg>) -> Option<u32> {
    let mut status = None;
    while let Some(message) = from.wait().await {
        match message {
            ChannelMsg::Data { data } => to.data_bytes(data).await.ok()?,
            ChannelMsg::ExtendedData { data, .. } => {
                to.extended_data_bytes(STDERR, data).await.ok()?
            }
            ChannelMsg::ExitStatus { exit_status } => status = Some(exit_status),
            ChannelMsg::Failure | ChannelMsg::Close => break,
            _ => {}
        }
    }
    status
}

struct Permitted {
    flow: Arc<Flow>,
    holder: Arc<Holder>,
    request: Request,
    reached: Reached,
}

impl Claim for Permitted {
    fn current(&self) -> Arc<Snapshot> {
        self.flow.gate.snapshot()
    }

    fn report(&self, refusal: &Refusal) {
        self.flow.refuse(refusal);
    }

    fn holds_under(&self, snapshot: &Snapshot) -> bool {
        decide(&self.flow, snapshot, &self.holder, &self.request).is_ok_and(|(_, permit)| {
            self.reached.check(|address| permit.check_address(address)).is_ok()
        })
    }
}
