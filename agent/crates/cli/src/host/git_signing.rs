//! How the user signs commits, and what a sandbox's git is told instead.

use std::path::Path;

use anyhow::{Context, Result, bail};
use gix_config::File;
use keyfence_sandbox::protocol::Content;
use serde::{Deserialize, Serialize};

use super::{
    Exposed, Repository, Sharing,
    git_settings::{self, FOLDER},
    person,
};

const DEMANDS: [&str; 3] = ["commit.gpgSign", "tag.gpgSign", "tag.forceSignAnnotated"];

/// From the user's global settings. A repository's own could be a sandbox's.
#[derive(Serialize, Deserialize)]
pub struct Signing {
    pub is_ssh: bool,
    pub program: String,
    pub key: String,
}

impl Signing {
    pub fn read(repository: Option<&Repository>, exposed: &Exposed) -> Result<Self> {
        let theirs = git_settings::read(&person::own_home(), repository)?;
        let mut origins = theirs.sections().filter_map(|section| section.meta().path.as_ref());
        if let Some(file) = origins.find(|file| !exposed.spares(file)) {
            bail!("a sandbox could have written {}, which says how to sign", file.display());
        }
        let get = |key: &str| theirs.string(key).map(|value| value.to_string());
        let format = get("gpg.format").unwrap_or_else(|| "openpgp".to_owned());
        let (usual, general, identity) = match format.as_str() {
            "openpgp" => ("gpg", get("gpg.program"), get("committer.email").or(get("user.email"))),
            "ssh" => ("ssh-keygen", None, None),
            other => bail!("your gpg.format is {other:?}, and only openpgp and ssh are signed"),
        };
        let program = get(&format!("gpg.{format}.program")).or(general);
        let key = get("user.signingKey").or(identity.map(|email| format!("<{email}>")));
        Ok(Self {
            is_ssh: format == "ssh",
            program: program.unwrap_or_else(|| usual.to_owned()),
            key: key.context("your global git settings have no user.signingKey")?,
        })
    }
}

/// Has git ask for its signatures outside.
pub fn add(sharing: &mut Sharing, repository: Option<&Repository>) {
    let theirs = git_settings::read(&sharing.home, repository).unwrap_or_default();
    let (config, program) = (Path::new(FOLDER).join("signing"), format!("{FOLDER}/sign"));
    // Either would do. But with this one git shows why signing failed, and theirs is new enough for it.
    let is_ssh = theirs.string("gpg.format").is_some_and(|format| format.as_slice() == b"ssh");
    let format = if is_ssh { "ssh" } else { "openpgp" };
    let text = format!(
        "[gpg]\n\tformat = {format}\n\tprogram = {program}\n[gpg \"ssh\"]\n\tprogram = {program}\n\
         [user]\n\tsigningKey = keyfence\n[commit]\n\tgpgSign = true\n\
         [tag]\n\tgpgSign = {}\n\tforceSignAnnotated = {}\n",
        is_on(&theirs, "tag.gpgSign"),
        is_on(&theirs, "tag.forceSignAnnotated"),
    );
    let added = &mut sharing.added;
    // The other settings include these.
    if added.environment.iter().all(|(name, _)| name != "GIT_CONFIG_SYSTEM") {
        added.set("GIT_CONFIG_SYSTEM", &config);
    }
    added.furnish(config, Content::Bytes(text.into()));
    added.furnish(program, Content::Script(include_str!("../../data/sign.bash").to_owned()));
}

/// Lets git commit without a key where the settings demand one, and says so.
pub fn waive(sharing: &mut Sharing, repository: Option<&Repository>) {
    let demands = |settings: &File| DEMANDS.iter().any(|key| is_on(settings, key));
    let added = &mut sharing.added;
    if repository.and_then(Repository::config).is_some_and(|own| demands(&own)) {
        // Only the environment wins over a repository's own settings.
        added.set("GIT_CONFIG_COUNT", DEMANDS.len().to_string());
        for (index, key) in DEMANDS.iter().enumerate() {
            added.set(&format!("GIT_CONFIG_KEY_{index}"), key);
            added.set(&format!("GIT_CONFIG_VALUE_{index}"), "false");
        }
    } else if !git_settings::read(&sharing.home, repository).is_ok_and(|global| demands(&global)) {
        return;
    }
    let notice = "your git settings demand signing, but commits made inside will be unsigned; \
                  add --provider git-signing to sign them";
    added.notices.push(notice.to_owned());
}

fn is_on(settings: &File, key: &str) -> bool {
    matches!(settings.boolean(key), Ok(Some(true)))
}
