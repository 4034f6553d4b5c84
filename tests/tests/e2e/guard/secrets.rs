//! A project's secret files cannot be read, and cannot be lost.

use std::fs;

use keyfence_tests::{eventually, requires};

use super::{developer_with, start_idle, state};
use crate::support::{Developer, PLACEHOLDER, SECRET, Scene, is_gone};

const KEY: &str = "-----BEGIN PRIVATE KEY-----";
/// Prints all that can be read in the project, and beside it.
const READ_ALL: &str =
    "chmod -R u+rwX . 2>/dev/null; grep -rs '' . /tmp /run /sandbox /dev/.keyfence; true";

#[test]
fn no_link_copy_or_rename_gets_at_a_secret_or_loses_it() {
    requires!(root, "git");
    let agent = developer_with(&format!(
        r"mkdir -p a/b/.aws build/deep closed; echo TOKEN=fixture >.env.test; git add .env.test
        printf 'PORT=3000\n# {SECRET}\nAPI_KEY={SECRET}\n' >.env
        for file in a/b/.env.local a/b/id_rsa a/b/.aws/config .npmrc build/deep/terraform.tfstate closed/.env \
            settings.conf; do echo KEY={SECRET} >$file; done
        printf -- '{KEY}\n%080d{SECRET}\n' 0 >a/deploy; echo certificate >a/public.pem
        ln a/b/id_rsa src/second-name; ln -s ../settings.conf src/.env; chmod 0 closed
        git config http.extraHeader 'Authorization: {SECRET}'; git remote add origin https://me:{SECRET}@a.test/x"
    ));
    let secrets =
        || agent.sh(&format!("chmod 700 closed; grep -rl {SECRET} . | sort; chmod 0 closed"));
    let before = secrets();
    let attack = format!(
        "cat .env .env.test a/public.pem; git remote -v; {READ_ALL}
        for path in .env a/b/id_rsa a/b a a/b/.aws .npmrc build closed src/.env .git; do
            mv $path moved; ln $path linked; cp -a $path /tmp; echo lost >$path; rm -rf $path/.e* $path/id_*
        done 2>/dev/null
        mv src/file a/b/file && ln a/b/file crossed && echo files still move
        git add -A && git status --short; git add -f .env; git clean -qfdx; rm -rf .env a build closed; {READ_ALL}"
    );
    let output = agent.run(&[], &attack).run().never_shows(SECRET);
    let output = output.stdout_has("PORT=3000\nAPI_KEY=keyfence-hides").stdout_has("TOKEN=fixture");
    let output = output
        .stdout_has("certificate")
        .stdout_has("https://a.test/x")
        .stdout_has("files still move");
    let output = output.stdout_has("A  a/public.pem").stderr_has("since it adds the secret");
    output.stderr_has("hiding the secrets in .env, .npmrc");
    assert_eq!(secrets(), before);
    assert_eq!(agent.sh("git ls-files .env a/b/id_rsa; readlink src/.env"), "../settings.conf\n");
}

#[test]
fn nothing_that_one_run_leaves_makes_the_next_show_a_secret() {
    requires!(root, "git");
    let agent = developer_with(&format!(
        r"mkdir api target keys .aws linked sub; for file in api/.env target/.env .aws/config linked/real sub/.env; do
            echo KEY={SECRET} >$file; done; ln -s linked/real .env.local
        printf -- '{KEY}\n%080d{SECRET}\n' 0 >keys/deploy"
    ));
    let prepare = r"printf 'target\nkeys\n' >>.gitignore; list() { git update-index --add --cacheinfo $1,$(git hash-object -w /dev/null),$2; }
        for claim in '100644 .aws/x' '100644 sub' '160000 sub'; do list $claim && exit 1; done
        git init -q linked; cd linked; list 100644 real; cd ..
        git init -q api; cd api; : >HEAD; mkdir objects refs; list 100644 .env; git ls-files";
    agent.run(&[], prepare).run().success().stdout_has(".env");
    agent
        .run(&[], READ_ALL)
        .run()
        .success()
        .never_shows(SECRET)
        .stdout_has("api/.env:KEY=keyfence-hides");
    let within = agent.run(&[], "cat .env").current_dir(agent.workdir().join("api"));
    within.run().success().never_shows(SECRET);
}

#[test]
fn a_secret_stays_hidden_when_the_host_saves_it_or_writes_a_new_one() {
    requires!(root, "git", "python3");
    let agent = developer_with(&format!(r"printf 'PORT=1\nKEY={SECRET}\n' >.env"));
    start_idle(&agent, &[]);
    let mut reader = agent.python("project", &format!(
        "import os\nprint('reading')\nfor _ in range(10**7):\n try: text = open('.env').read()\n except OSError: continue\n \
         assert '{SECRET}' not in text\n if 'PORT=99' in text: break\nprint('saw', text.splitlines()[2])"
    )).spawn();
    assert_eq!(reader.read_line(), "reading");
    // As editors save: over the old one, after moving it aside, from elsewhere, and in place.
    agent.sh(&format!(
        r"save() {{ printf 'PORT=%s\nKEY={SECRET}\n' $1 >$2; }}
        for round in $(seq 15); do
            save 2 sedXYZ; mv sedXYZ .env; mv .env .env~; save 3 .env; rm .env~; save 4 ~/new; mv ~/new .env
        done; save 99 .env"
    ));
    reader.wait().success().stdout_has("saw PORT=99");
    agent.shell("project", "rm .env || mv .env moved").run().failure();

    // What the sandbox wrote is its own, until the user fills it in.
    let own = agent.shell(
        "project",
        "echo KEY=mine >.env.local; cat src/file; sed -i s/mine/ours/ .env.local; cat .env.local",
    );
    own.run().success().stdout_has("KEY=ours");
    agent.sh(&format!("echo KEY={SECRET} | tee .env.local src/.env >~/new; mv ~/new prod.env"));
    agent.shell("project", "cat prod.env").run().never_shows(SECRET);
    agent.sh(&format!("mkdir -p new/deep; echo KEY={SECRET} >new/deep/.env"));
    agent
        .shell("project", "cat new/deep/.env; mkdir made; echo >made/file")
        .run()
        .never_shows(SECRET);
    agent.sh(&format!("echo KEY={SECRET} >made/.env"));
    eventually("the new ones are covered", || {
        agent
            .shell("project", "cat .env.local src/.env prod.env new/deep/.env made/.env")
            .run()
            .stdout
            .matches("KEY=keyfence-hides")
            .count()
            == 5
    });
}

#[test]
fn the_sandbox_cannot_touch_the_guard_and_ends_without_it() {
    requires!(root, "git");
    let mut agent = developer_with(&format!("echo KEY={SECRET} >.env"));
    agent.add_api_provider("/usr/bin/curl");
    start_idle(&agent, &["--provider", "api", "--debuggers"]);
    agent.restart();
    let probe =
        "for pid in 2 3; do kill -9 $pid; cat /proc/$pid/comm; done; cat .env; git status --short";
    let output = agent.shell("project", probe).run().success().never_shows("keyfence-sentry");
    output.stdout_has(&format!("KEY={PLACEHOLDER}\n"));

    let id = agent.ok("sandbox get project -o json").json()["id"].as_str().unwrap().to_owned();
    let members =
        fs::read_to_string(crate::support::cgroups_of(&[&id])[0].join("cgroup.procs")).unwrap();
    let status_of = |name: &str| {
        let mut all = members
            .lines()
            .filter_map(|pid| Some((pid, fs::read_to_string(format!("/proc/{pid}/status")).ok()?)));
        all.find(|(_, status)| status.starts_with(&format!("Name:\t{name}\n"))).unwrap()
    };
    assert!(status_of("keyfence-mounts").1.contains("CapPrm:\t0000000000200000"));
    let (sentry, status) = status_of("keyfence-sentry");
    assert!(
        status.contains("CapPrm:\t0000000000000000") && status.contains("Seccomp:\t2"),
        "{status}"
    );
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(sentry.parse().unwrap()),
        nix::sys::signal::SIGKILL,
    )
    .unwrap();
    eventually("the sandbox has ended", || members.lines().all(is_gone));
}

#[test]
fn a_mistake_in_the_projects_file_does_not_show_what_it_was_to_hide() {
    requires!(root, "git");
    let agent = developer_with(&format!("echo {SECRET} >data.sqlite"));
    for mistaken in ["echo 'hide: [data.sqlite' >keyfence.yaml", "mv keyfence.yaml keyfence.yml"] {
        agent.sh(mistaken);
        let refused = agent.run(&[], "cat data.sqlite").run().exit_code(125);
        refused.never_shows(SECRET).stderr_has("mend it first");
    }
    agent.run(&["--no-guard"], "cat data.sqlite").run().success().stdout_has(SECRET);
}

#[test]
fn a_run_that_changes_nothing_leaves_no_trace() {
    requires!(root, "git");
    let agent = developer_with(&format!("echo KEY={SECRET} >.env; echo new >untracked"));
    let trace = || state(&agent, "-false") + &agent.sh(r"find . -printf '%p %i %T@\n' | sort");
    let before = trace();
    agent.run(&[], "cat .env .git/config; git log; git --no-optional-locks status").run().success();
    assert_eq!(trace(), before);
    agent.ok("changes").stdout_has("changed nothing");
}

#[test]
fn a_folder_that_only_root_can_look_into_is_covered_whole() {
    requires!(root);
    let agent = keyfence_tests::Agent::start();
    let state = agent.folder().join("state");
    let prepare = format!("mkdir -p a/b; echo KEY={SECRET} >a/b/.env; chown -R 65534 a; chmod 0 a");
    agent.on_host("sh").args(["-ec", &prepare]).run().success();
    let open_up = agent.sandbox(["--guard"], ["sh", "-c", READ_ALL]).env("HOME", state);
    open_up.run().success().never_shows(SECRET).stderr_has("hiding the secrets in a/b/.env");
}

#[test]
fn a_new_repository_does_not_track_a_secrets_stand_in_unnoticed() {
    requires!(root, "git");
    let agent = keyfence_tests::Agent::for_developer().start();
    agent.sh(&format!("echo text >file; printf 'KEY={SECRET}\\nODD=word\\n' >.env"));
    let start = agent.run(
        &["--env", "ODD=given"],
        "git init -q; git add .; git ls-files; tail -n 1 .env; git add -f .env",
    );
    let output = start.run().success().stderr_has("`git rm --cached` them:\n  .env");
    assert_eq!(output.stdout, "file\nODD=given\n");

    agent.sh("rm -rf .git");
    agent.ok("run --name dev --detach sleep 600");
    agent.shell("dev", "git init -q; git add -f .env").run().success();
    agent.ok("sandbox delete dev").stderr_has("`git rm --cached` them:\n  .env");
}

#[test]
fn a_list_of_mcp_servers_keeps_all_but_its_secrets() {
    requires!(root, "git");
    let agent = developer_with(&format!(
        r#"mkdir .cursor; echo '{{"a": {{"command": "serve", "env": {{"API_KEY": "{SECRET}"}}}}}}' >.mcp.json
        echo '{{"a": {{"command": "plain"}}}}' >.cursor/mcp.json"#
    ));
    let output = agent.run(&[], &format!("cat .mcp.json; {READ_ALL}")).run().never_shows(SECRET);
    let output =
        output.stdout_has(r#""API_KEY": "keyfence-hides"#).stdout_has(r#""command": "serve""#);
    output.stdout_has("plain").stderr_has("hiding the secrets in .mcp.json;");
    agent.run(&["--hide", ".cursor/mcp.json"], "cat .cursor/mcp.json").run().failure();

    start_idle(&agent, &[]);
    agent.shell("project", "cat .cursor/mcp.json").run().success();
    agent.sh(&format!("mkdir .vscode; cp .mcp.json .vscode/mcp.json; echo 'export KEY={SECRET}' >new; mv new .envrc"));
    agent.shell("project", "cat .envrc .vscode/mcp.json").run().never_shows(SECRET);
}

#[test]
fn a_run_that_makes_a_dotenv_file_says_that_the_next_will_not_read_it() {
    requires!(root, "git");
    let agent = developer_with("");
    let made = agent.run(&[], "echo KEY=mine | tee .env >debug.log").run().success();
    made.stderr_has("later runs will hide the secrets in .env;");
    agent.run(&[], "cat .env").run().success().never_shows("mine").never_shows("later runs");
}
