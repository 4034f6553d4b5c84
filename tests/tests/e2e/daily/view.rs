//! The files and variables that a sandbox has with the default policy.

use std::fs;
use std::os::unix::fs::symlink;

use keyfence_tests::{Agent, Command, Mock, requires};

use super::start_offline;
use crate::support::{CURL, PYTHON, SECRET, Scene, key_checker};

#[test]
fn scratch_folders_are_private_and_a_home_can_be_kept() {
    requires!(root);
    let agent = Agent::start();
    let write = "set -e; for d in ~ /tmp /dev/shm .; do echo kept >$d/daily-note; done; echo ~";
    let find = "for d in ~ /tmp /dev/shm; do [ -e $d/daily-note ] && echo $d; done; true";
    let run = |options: &[&str], script| {
        agent.sandbox(options.iter().copied(), ["bash", "-c", script]).run().success().stdout
    };
    assert_eq!(run(&[], write), "/sandbox\n");
    assert_eq!(run(&[], find), "");
    assert!(agent.workdir().join("daily-note").exists());

    let home = agent.folder().join("home");
    let kept = ["--home", home.to_str().unwrap()];
    run(&kept, write);
    assert_eq!(run(&kept, find), "/sandbox\n");
    assert_eq!(fs::read_to_string(home.join("daily-note")).unwrap(), "kept\n");
}

#[test]
fn read_write_and_env_add_only_what_they_name() {
    requires!(root);
    let agent = Agent::start();
    let [readable, writable, _] = ["readable", "writable", "other"].map(|name| {
        agent.file(&format!("{name}/file"), name);
        let folder = agent.folder().join(name).display().to_string();
        Command::new("chmod").args(["-R", "a+rwX", &folder]).run().success();
        folder
    });
    let options = ["--name", "dev", "-d", "--read", &readable, "--write", &writable];
    let options = options.into_iter().chain(["--env", "GIVEN=a=b", "--env", "PASSED"]);
    agent.sandbox(options, ["sleep", "3600"]).env("PASSED", "on").run().success();

    agent.shell("dev", "cat ../readable/file").run().success().stdout_has("readable");
    agent.shell("dev", "echo new >../readable/file").run().failure();
    agent.shell("dev", "echo new >../writable/file").run().success();
    agent.shell("dev", "cat ../other/file").run().failure().stderr_has("No such file");
    assert_eq!(fs::read_to_string(format!("{writable}/file")).unwrap(), "new\n");

    let env = agent.keyfence(["sandbox", "exec", "--env", "ONCE=1", "--", "env"]);
    let env = env.env("PRIVATE", SECRET).env("LC_TIME", "C").env("TZ", "Asia/Tokyo").run();
    for line in ["GIVEN=a=b", "PASSED=on", "ONCE=1", "LC_TIME=C", "TZ=Asia/Tokyo"] {
        assert!(env.stdout.lines().any(|set| set == line), "{line} is missing\n{env}");
    }
    env.never_shows(SECRET).never_shows("_proxy").never_shows("_PROXY");
}

#[test]
fn programs_under_a_home_folder_run_without_exposing_the_rest() {
    requires!(root, "curl");
    let api = Mock::tls(["api.test"]).start();
    let agent = start_offline(Agent::builder().upstream(&api));
    let home = agent.folder().join("home");
    let nvm = "home/.nvm/versions/node/v1";
    agent.file("home/.ssh/key", "private");
    agent.file("home/.local/bin/neighbour", "#!/bin/sh\n");
    agent.file(
        "home/.local/bin/survey",
        "#!/bin/sh\nfind \"$1\" -type f\nfetch -sS https://api.test/",
    );
    fs::copy("/usr/bin/curl", home.join(".local/bin/fetch")).unwrap();
    // A package whose script finds its interpreter through `env`, and reads a file of its own.
    let script = "#!/usr/bin/env runtime\ncat \"${0%/*}/../lib/node_modules/tool/data\"";
    agent.file(&format!("{nvm}/lib/node_modules/tool/cli"), script);
    agent.file(&format!("{nvm}/lib/node_modules/tool/data"), "from the package");
    agent.file(&format!("{nvm}/lib/node_modules/other/data"), "private");
    let bin = agent.folder().join(nvm).join("bin");
    fs::create_dir(&bin).unwrap();
    fs::copy("/bin/bash", bin.join("runtime")).unwrap();
    symlink("../lib/node_modules/tool/cli", bin.join("tool")).unwrap();
    agent.add_api_provider("'~/.local/bin/fetch', '~/.nvm/versions/node/*/bin/tool'");

    let with_provider = |command: &[&str]| {
        agent.sandbox(["--provider", "api"], command).env("HOME", &home).run().success().stdout
    };
    let seen = with_provider(&["survey", home.to_str().unwrap()]);
    let mut files: Vec<_> = seen.lines().map(|line| line.rsplit('/').next().unwrap()).collect();
    files.sort_unstable();
    assert_eq!(files, ["cli", "data", "fetch", "ok", "runtime", "survey"], "{seen}");
    assert!(api.last_request().mentions(SECRET));
    assert_eq!(with_provider(&["sh", "-c", "tool"]), "from the package");

    let on_path = agent.sandbox([], ["tool"]).env("PATH", format!("{}:/usr/bin", bin.display()));
    assert_eq!(on_path.run().success().stdout, "from the package");
}

#[test]
fn a_program_under_a_home_folder_keeps_its_credential_when_the_host_upgrades_it() {
    requires!(root, "curl");
    let api = key_checker();
    let agent = start_offline(Agent::builder().upstream(&api));
    let home = agent.folder().join("home");
    let install = |name: &str| {
        fs::create_dir_all(home.join(name).parent().unwrap()).unwrap();
        fs::copy(CURL, home.join(name)).unwrap();
        home.join(name)
    };
    let (plain, linked) = (install(".local/bin/plain"), home.join(".local/bin/linked"));
    let first = install(".local/share/versions/1");
    symlink(&first, &linked).unwrap();
    agent.add_api_provider("'~/.local/bin/plain', '~/.local/bin/linked'");
    let create = agent.sandbox(["--name", "dev", "-d", "--provider", "api"], ["sleep", "3600"]);
    create.env("HOME", &home).run().success();

    fs::rename(install("new"), plain).unwrap();
    fs::remove_file(&linked).unwrap();
    symlink(install(".local/share/versions/2"), &linked).unwrap();
    fs::remove_file(first).unwrap();
    for program in ["plain", "linked"] {
        let output = agent.exec("dev", [program, "-sS", "https://api.test/"]).run();
        assert_eq!(output.stdout, "key", "{output}");
    }
}

#[test]
fn a_virtual_environments_python_brings_its_packages_and_not_its_neighbours() {
    requires!(root, PYTHON);
    let agent = Agent::start();
    let project = agent.folder().join("project");
    Command::new(PYTHON).args(["-m", "venv", "--without-pip"]).arg(&project).run().success();
    let library = fs::read_dir(project.join("lib")).unwrap().next().unwrap().unwrap().path();
    fs::write(library.join("site-packages/greeting.py"), "print('hello')").unwrap();
    let private = agent.file("project/.env", "private");
    let program = "import greeting, os, sys; print(os.path.exists(sys.argv[1]))";
    let python = project.join("bin/python3").display().to_string();
    let script = agent.file("project/bin/tool", format!("#!{python}\n{program}"));

    for command in [&[&python, "-c", program][..], &[&script]] {
        let output = agent.sandbox([], command).arg(&private).run().success();
        assert_eq!(output.stdout, "hello\nFalse\n");
    }
}
