//! The guard: secrets stay out, nothing planted runs, and a run can be undone.
//!
//! All but `everyday` and `history` run in the virtual machines too.

mod autorun;
mod everyday;
mod history;
mod planted;
mod secrets;
mod undo;

use keyfence_tests::Agent;

use crate::support::Developer;

/// A developer in a repository with one commit, and whatever `script` adds to it.
fn developer_with(script: &str) -> Agent {
    let agent = Agent::for_developer().start();
    agent.sh(&format!(
        "printf '[user]\nname = Dev\nemail = dev@example.com\n[protocol \"file\"]\nallow = always\n' >~/.gitconfig
        git init -q -b main; mkdir src; echo text >src/file; printf '.env\nbuild/\n*.log\n' >.gitignore
        git add -A; git commit -qm Start
        {script}"
    ));
    agent
}

/// Starts the guarded sandbox `project`, which does nothing until it is deleted.
fn start_idle(agent: &Agent, options: &[&str]) {
    agent.run(&[&["--detach"], options].concat(), "sleep 3600").run().success();
}

/// The name, kind, mode and content of all that is in the project, less what `find` is told to prune.
fn state(agent: &Agent, pruned: &str) -> String {
    agent.sh(&format!(
        r"find . \( {pruned} \) -prune -o -printf '%p %y %m %l\n' | sort
        find . \( {pruned} \) -prune -o -type f -exec sha256sum {{}} + | sort"
    ))
}

/// The working files, and what git makes of them.
fn work(agent: &Agent) -> String {
    state(agent, "-name .git -o -name build -o -name '*.log'")
        + &agent
            .sh("git fsck --no-dangling; git ls-files -s; git for-each-ref; git symbolic-ref HEAD
            git status --porcelain; git stash list")
}
