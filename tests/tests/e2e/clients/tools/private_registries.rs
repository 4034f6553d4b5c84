//! Private npm and PyPI registries, from what `keyfence init` says to an install.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use keyfence_tests::{Agent, requires_clients};

use super::{installs, registries, tool};
use crate::daily::start_offline;
use crate::support::{Developer, SECRET, Scene};

/// Runs the command that `init` suggests, and then `init` again. Returns the command and the file.
fn follow_init(agent: &Agent) -> (String, String) {
    let said = agent.ok("init --yes").never_shows("hunter2").stderr;
    let command = said.split('`').find_map(|part| part.strip_prefix("keyfence provider create"));
    let command = format!("provider create{}", command.unwrap());
    assert!(!agent.ok("provider list").stdout.contains("corp"));
    agent.ok(&command);
    agent.sh("rm keyfence.yaml");
    agent.ok("init --yes");
    (command, fs::read_to_string(agent.workdir().join("keyfence.yaml")).unwrap())
}

#[test]
fn one_scope_comes_from_a_private_registry_and_its_token_goes_only_there() {
    requires_clients!(root, "npm");
    let (public, private) = (registries::npm(), registries::npm_at(&["corp.test"], "/api/npm"));
    let agent = start_offline(Agent::for_developer().upstream(&public).upstream(&private));
    agent.sh(&format!("echo '//corp.test/api/npm/:_authToken={SECRET}' >~/.npmrc"));
    agent.work_file("package.json", "{}");
    agent.work_file(
        ".npmrc",
        "@demo:registry=https://corp.test/api/npm/\n//corp.test/api/npm/:_authToken=${NPM_TOKEN}\n",
    );
    agent.work_file(
        "yarn.lock",
        "  resolved \"https://me:hunter2@corp.test/api/npm/@demo/a/-/a-1.0.0.tgz#0\"\n  \
         resolved \"https://registry.yarnpkg.com/b/-/b-1.0.0.tgz\"\n  \
         resolved \"https://$(evil).test/c/-/c-1.0.0.tgz\"\n",
    );
    let (command, file) = follow_init(&agent);
    assert!(
        command.contains("--config host=corp.test/api/npm --config default=false"),
        "{command}"
    );
    assert!(file.contains("\n  - npm-corp.test ") && file.contains("\n  - npm "), "{file}");
    assert!(!file.contains("evil"));

    let script = "rm yarn.lock; npm install --registry https://registry.npmjs.org @demo/greeting &&
        node -r @demo/greeting -e 0; echo registry=$NPM_CONFIG_REGISTRY.";
    let output = agent.run(&[], script).run().success().stdout_has("hello from npm");
    output.stdout_has("registry=.").never_shows("refused").never_shows(SECRET);
    assert!(
        private.requests().len() > 2 && private.requests().iter().all(|it| it.mentions(SECRET))
    );
    assert!(!public.last_request().mentions(SECRET));
}

#[test]
fn pip_and_uv_install_from_a_private_mirror_with_the_login_in_netrc() {
    let (pip, uv) = (tool("python/bin/pip"), tool("python/bin/uv"));
    requires_clients!(root, pip, uv);
    let index = registries::index("corp.test", "corp.test", "/pypi/all");
    let agent = start_offline(Agent::for_developer().upstream(&index));
    agent.sh(&format!(
        "echo 'machine other.test login x password y machine corp.test login ada password {SECRET}' >~/.netrc"
    ));
    agent.work_file("uv.lock", "source = { registry = \"https://corp.test/pypi/all/simple\" }\n");
    let (command, file) = follow_init(&agent);
    assert!(command.ends_with("--config host=corp.test/pypi/all --from-existing"), "{command}");
    assert!(file.contains("\n  - pypi-corp.test ") && !file.contains("\n  - pypi "), "{file}");

    let path = format!("{}:/usr/bin:/bin", tool("python/bin"));
    for (installer, folder) in [("python3 -m pip", "a"), ("uv --no-config pip", "b")] {
        let script = format!(
            "{installer} install --target {folder} greeting && cd {folder} && python3 -m greeting"
        );
        let run = agent.run(&["--env", "PIP_CONFIG_FILE=/dev/null"], &script).env("PATH", &path);
        run.run()
            .success()
            .stdout_has("hello from pypi")
            .never_shows("refused")
            .never_shows(SECRET);
    }
    let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("ada:{SECRET}")));
    assert!(index.requests().iter().all(|request| request.header("authorization") == Some(&basic)));

    let public = agent.keyfence("provider create --type pypi --credential login=a:b".split(' '));
    public.run().failure().stderr_has("--config host=");
}

#[test]
fn npm_pnpm_and_yarn_are_pointed_at_a_private_mirror() {
    let (pnpm, yarn) = (installs::package("pnpm"), installs::package("yarn"));
    requires_clients!(root, "npm", pnpm, yarn);
    let mirror = registries::npm_at(&["corp.test"], "/npm");
    let agent = start_offline(Agent::for_developer().upstream(&mirror));
    agent.ok(&format!(
        "provider create --type npm --config host=corp.test/npm --credential token={SECRET}"
    ));
    agent.sh(&format!(
        "mkdir -p ~/.local/bin ~/.local/lib/node_modules; cp -r {pnpm} {yarn} ~/.local/lib/node_modules/
        cd ~/.local/bin; ln -s ../lib/node_modules/pnpm/bin/pnpm.cjs pnpm; ln -s ../lib/node_modules/yarn/bin/yarn.js yarn"
    ));
    let script = "for tool in npm pnpm yarn; do
        mkdir $tool; (cd $tool; echo {} >package.json; $tool add @demo/greeting && node -r @demo/greeting -e 0)
        done";
    let run = agent.run(&["--provider", "npm"], script);
    let output = run.env("PATH", installs::search_path(&agent, &[".local/bin"])).run().success();
    assert_eq!(output.stdout.matches("hello from npm").count(), 3, "{output}");
    assert!(mirror.requests().iter().all(|request| request.mentions(SECRET)));
}
