//! A developer's account: a real entry in `/etc/passwd`, a home that it owns, and real `sudo`.
//!
//! It exists in a copy of `/etc` that only the test's thread sees, and what that thread starts.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, setns, unshare};

use crate::{Command, User};

const UID: u32 = 59_001;
/// Of the group `keyfence`.
const GROUP: u32 = 59_002;

pub struct Account {
    home: PathBuf,
    /// Has `keyfence`, since the account may not be able to reach the one that was built.
    programs: PathBuf,
    host_mounts: File,
}

impl Account {
    pub const NAME: &str = "dev";

    pub(crate) fn create(folder: &Path, keyfence: &Path) -> Self {
        let host_mounts = File::open("/proc/thread-self/ns/mnt").unwrap();
        let account = Self { home: folder.join("home"), programs: folder.join("bin"), host_mounts };
        let (name, home, programs) =
            (Self::NAME, account.home.display(), account.programs.display());
        let script = format!(
            r#"mount --make-rprivate /
            cp -a /etc etc && mount --bind etc /etc && cd /etc
            rm -f gitconfig npmrc pip.conf; touch shadow
            sed -i '/^\({name}\|keyfence\):/d' passwd shadow group
            echo '{name}:x:{UID}:{UID}::{home}:/bin/bash' >>passwd
            echo '{name}:*:20000::::::' >>shadow
            printf '{name}:x:{UID}:\nkeyfence:x:{GROUP}:\n' >>group
            printf '%s\n' 'Defaults !fqdn, env_keep=KEYFENCE_HOME, secure_path="{programs}:/usr/bin:/bin"' \
                '{name} ALL=(ALL) NOPASSWD: ALL' >sudoers
            mkdir -p '{home}' '{programs}'; chmod 700 '{home}'; chown {UID}:{UID} '{home}'
            ln "$0" '{programs}/keyfence' 2>/dev/null || cp "$0" '{programs}/keyfence'"#
        );
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        Command::new("sh").args(["-ec", &script]).arg(keyfence).current_dir(folder).run().success();
        account
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    pub fn programs(&self) -> &Path {
        &self.programs
    }

    /// As it is before it has joined the group `keyfence`.
    pub fn user(&self) -> User {
        User::new(UID)
    }

    pub fn member(&self) -> User {
        self.user().in_group(GROUP)
    }

    /// Makes all that is in the home the account's own.
    pub fn claim_home(&self) {
        // What is linked from elsewhere stays root's.
        let owner = format!("{UID}:{UID}");
        let unshared = [
            "(", "-type", "d", "-o", "-links", "1", ")", "-exec", "chown", "-h", &owner, "{}", "+",
        ];
        Command::new("find").arg(&self.home).args(unshared).run().success();
        assert_eq!(fs::metadata(&self.home).unwrap().uid(), UID);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        // The thread may go on to another test.
        unshare(CloneFlags::CLONE_FS).unwrap();
        setns(&self.host_mounts, CloneFlags::CLONE_NEWNS).unwrap();
    }
}
