//! A run can be undone, whatever it did, and so can the undo.

use keyfence_tests::requires;

use super::{developer_with, work};
use crate::support::{Developer, SECRET, Scene};

/// Packed and loose objects, a stash, a tag, and work at each stage.
const UNDER_WAY: &str =
    "git gc -q; echo stashed >>src/file; git stash -q; git tag v1; git branch other
    echo staged >staged; git add staged; echo unstaged >>src/file; mkdir -p notes empty build
    echo draft >notes/draft; ln -s notes/draft link; echo '#!/bin/sh' >tool; chmod +x tool
    echo kept >kept.log; git add -f kept.log; echo output >build/output";

#[test]
fn an_undo_puts_back_all_that_a_sandbox_could_destroy() {
    requires!(root, "git");
    let agent = developer_with(&format!("{UNDER_WAY}; echo KEY={SECRET} >.env"));
    let before = work(&agent);
    let destroy = "git reset -q --hard; git clean -qfd; git stash clear; git tag -d v1
        chmod -R u+w .git; find .git/objects -type f -exec sh -c 'echo garbage >$0' {} \\;
        rm -rf .git * .gitignore ../.local/*; mkdir .git/objects/pack; echo garbage >.git/objects/pack/pack-0.idx
        mkdir -p new/deep; echo x >new/deep/x; chmod 0 new/deep/x new/deep";
    agent.sh("mkdir -p ~/.local/state");
    agent.run(&["--write", "../.local"], destroy).run().success();
    agent.on_host("git").arg("log").run().failure();

    agent
        .keyfence(["undo"])
        .run()
        .failure()
        .stderr_has("add --yes")
        .stdout_has("added     notes/draft");
    agent.ok("undo --yes").stdout_has("Undone.");
    assert_eq!(work(&agent), before);
    assert_eq!(agent.sh("cat kept.log .env"), format!("kept\nKEY={SECRET}\n"));
}

#[test]
fn undoing_an_undo_brings_back_the_run_and_the_users_later_edits() {
    requires!(root, "git");
    let agent = developer_with(UNDER_WAY);
    let before = work(&agent);
    let change = "git commit -qam Agent; git switch -qc agent; rm link; mkdir link; echo x >link/x; chmod -x tool
        mkdir dist; echo x >dist/x; echo dist >.gitignore; git add -f build/output; echo x >left.key";
    agent
        .run(&[], change)
        .run()
        .success()
        .stderr_has("see `keyfence changes 1`, or `keyfence undo 1`");
    let listed = agent.ok("changes --diff").stdout_has("added     dist/x").stdout_has("+dist");
    listed
        .stdout_has("Not covered: left.key")
        .stdout_has("moved     HEAD (refs/heads/main to refs/heads/agent)")
        .never_shows("build/output");
    agent.sh(
        "rm left.key; echo mine >>src/file; echo mine >later; git add later; git commit -qm Mine",
    );
    let after = work(&agent);

    agent.sh(&format!("echo KEY={SECRET} >new.env"));
    agent.ok("undo --yes").stderr_has("no snapshot covers new.env");
    agent.sh(&format!("rm new.env; ! grep -r {SECRET} ~/.local"));
    assert_eq!(work(&agent), before);
    // What was ignored is not the run's to have made, whatever it did to the rules.
    assert_eq!(agent.sh("cat build/output; git gc -q --prune=now"), "output\n");
    agent.ok("undo --yes");
    assert_eq!(work(&agent), after);
}

#[test]
fn what_no_undo_brings_back_is_named_and_so_is_the_last_run_that_changed_something() {
    requires!(root, "git");
    let agent = developer_with(
        "echo node_modules >>.gitignore; git commit -qam Ignore; mkdir build node_modules
        echo x | tee dev.log src/old.log kept.log build/output >node_modules/x",
    );
    let gone = "build, dev.log, src/old.log\n";
    let output = agent.run(&[], "rm -r dev.log src/old.log build node_modules").run().success();
    output.stderr_has(&format!("no undo can bring them back: {gone}"));
    agent.ok("changes").stdout_has("changed only ignored files").stdout_has(gone);
    agent.ok("undo --yes").stderr_has(gone).never_shows("keyfence undo");

    agent.sh("echo x >src/moved.log");
    agent.run(&[], "mv src lib").run().success().never_shows("ignored");
    agent.run(&[], "git log").run().success();
    agent.ok("undo --yes").stdout_has("nothing to undo").stdout_has("`keyfence undo 2`");
}
