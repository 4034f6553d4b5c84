//! OAuth logins under way. They run here, so that the refresh token never reaches the client.

use std::time::{Duration, Instant};

use http::StatusCode;
use keyfence_api::{Login, NewLogin};
use keyfence_provider::{BrowserLogin, DeviceLogin, Inputs, LoginError, Provider, Secret};
use keyfence_warden::SandboxId;

use crate::{
    agent::Agent,
    caller::Caller,
    failure::{Failure, Result},
    state::providers::Stage,
};

const LIFE: Duration = Duration::from_secs(30 * 60);

impl Agent {
    pub async fn start_login(&self, caller: &Caller, new: NewLogin<Inputs>) -> Result<Login> {
        let provider = match &new.kind {
            None => self.provider(caller.owner, &new.name)?.live.provider(),
            Some(kind) => {
                let profile = self.profiles.lock().get(caller.owner, kind)?;
                Provider::new(&new.name, &profile, &new.inputs).map_err(Failure::invalid)?
            }
        };
        let http = self.proxy.own_calls();
        let mut login = Login { id: SandboxId::random()?.to_string(), url: None, device: None };
        let stage = if let Some(port) = new.port {
            let started = BrowserLogin::start(&provider, port, &*http).await.map_err(failure)?;
            login.url = Some(started.url().to_owned());
            Stage::Browser(started.into())
        } else {
            let started = DeviceLogin::start(&provider, &*http).await.map_err(failure)?;
            login.device = Some(started.prompt().clone());
            Stage::Device(started.into())
        };
        self.put_login(caller, &login.id, stage);
        Ok(login)
    }

    /// Exchanges the browser's code, or waits for the device code to be approved.
    pub async fn finish_login(&self, caller: &Caller, id: &str, target: &str) -> Result<()> {
        let http = self.proxy.own_calls();
        let (key, token) = match self.remove_login(caller, id)? {
            Stage::Done(key, token) => (key, token),
            Stage::Device(login) => login.wait(&*http).await.map_err(failure)?,
            Stage::Browser(login) => {
                // Anything on the machine can call the loopback listener, and must not end the login.
                self.put_login(caller, id, Stage::Browser(login.clone()));
                login.finish(target, &*http).await.map_err(failure)?
            }
        };
        self.put_login(caller, id, Stage::Done(key, token));
        Ok(())
    }

    pub(super) fn take_login(
        &self,
        caller: &Caller,
        id: Option<&str>,
    ) -> Result<Option<(String, Secret)>> {
        match id.map(|id| self.remove_login(caller, id)).transpose()? {
            None => Ok(None),
            Some(Stage::Done(key, token)) => Ok(Some((key, token))),
            Some(_) => Err(Failure::conflict("the login is not finished")),
        }
    }

    fn put_login(&self, caller: &Caller, id: &str, stage: Stage) {
        let logins = &mut self.providers.lock().logins.0;
        logins.retain(|_, (touched, _)| touched.elapsed() < LIFE);
        logins.insert((caller.owner, id.to_owned()), (Instant::now(), stage));
    }

    fn remove_login(&self, caller: &Caller, id: &str) -> Result<Stage> {
        let found = self.providers.lock().logins.0.remove(&(caller.owner, id.to_owned()));
        found.map(|(_, stage)| stage).ok_or_else(|| Failure::not_found("the login has expired"))
    }
}

fn failure(error: LoginError) -> Failure {
    match error {
        LoginError::ForeignRedirect => {
            Failure::new(StatusCode::BAD_REQUEST, "foreign_redirect", error)
        }
        LoginError::NoLogin(_) | LoginError::NoClient | LoginError::Unsupported { .. } => {
            Failure::invalid(error)
        }
        _ => Failure::upstream(error),
    }
}
