//! Signs a commit or a tag, with the program and the arguments that the user's own git would use.

use std::{
    env, fs,
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use keyfence_provider::profile::expand_home;

use super::tool::{self, spared};
use crate::host::{Exposed, git_signing::Signing, person};

pub fn sign(signing: &Signing, object: &[u8], exposed: &Exposed) -> Result<Vec<u8>> {
    let mut command = tool::command(&signing.program, exposed)?;
    let folder = person::with_their_rights(|| {
        let mut builder = tempfile::Builder::new();
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let folder = builder.tempdir_in(spared(&env::temp_dir(), exposed)?)?;
        let file = folder.path().join("object");
        fs::write(&file, object)?;
        match signing.is_ssh {
            true => for_ssh(&mut command, &signing.key, file, exposed)?,
            false => for_openpgp(&mut command, &signing.key, file, exposed)?,
        }
        Ok(folder)
    })?;
    let output = command.output().with_context(|| format!("cannot run {}", signing.program));
    person::with_their_rights(|| {
        // It is removed with their rights too.
        let (folder, output) = (folder, output?);
        let said = String::from_utf8_lossy(&output.stderr);
        let said = said.lines().rfind(|line| !line.starts_with("[GNUPG:]")).unwrap_or_default();
        ensure!(output.status.success(), "{} did not sign: {said:?}", signing.program);
        Ok(if signing.is_ssh { fs::read(folder.path().join("object.sig"))? } else { output.stdout })
    })
}

/// The namespace keeps the signature from passing for a file's, or for a login.
fn for_ssh(command: &mut Command, key: &str, object: PathBuf, exposed: &Exposed) -> Result<()> {
    command.args(["-Y", "sign", "-n", "git", "-f"]).stdin(Stdio::null());
    match key.strip_prefix("key::").or(key.starts_with("ssh-").then_some(key)) {
        Some(public) => {
            let file = object.with_file_name("key");
            fs::write(&file, public)?;
            command.arg(file).arg("-U")
        }
        None => command.arg(spared(&expand_home(key, &person::own_home()), exposed)?),
    };
    command.arg(object);
    Ok(())
}

fn for_openpgp(command: &mut Command, key: &str, object: PathBuf, exposed: &Exposed) -> Result<()> {
    // Its settings name programs to run.
    let usual = || person::own_home().join(".gnupg");
    spared(&person::variable("GNUPGHOME").map_or_else(usual, PathBuf::from), exposed)?;
    command.args(["--status-fd=2", "-bsau", key]).stdin(fs::File::open(object)?);
    Ok(())
}
