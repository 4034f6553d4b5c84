//! `keyfence run`, for a developer with a home of their own.

mod file;
mod git;
mod launch;
mod planted;
mod toolchains;

use keyfence_tests::Agent;

use crate::support::Developer;

/// Makes the project a repository with one commit, and gives the developer an identity.
fn make_repository(agent: &Agent) {
    agent.sh("git config --global user.name 'The Developer'; git config --global user.email dev@example.com
        git init -q -b main; mkdir src; echo text >src/file; git add -A; git commit -qm Start");
}
