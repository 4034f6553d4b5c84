//! The user's own tools work inside, and bring nothing of the home with them.

use std::fs;

use keyfence_tests::{Agent, GitHub, requires_clients};

use crate::daily::start_offline;
use crate::support::{Developer, SECRET};

/// For each manager: the folder on `PATH`, the program, and a file that it needs, all beneath the home.
const LAYOUTS: [(&str, &str, &str); 14] = [
    (".cargo/bin", ".cargo/bin/rustup", ".rustup/toolchains/stable/lib/data"),
    (
        ".nvm/versions/node/v20/bin",
        ".nvm/versions/node/v20/bin/nvm",
        ".nvm/versions/node/v20/include/data",
    ),
    (
        "multishell/bin",
        ".local/share/fnm/node-versions/v20/installation/bin/fnm",
        ".local/share/fnm/aliases/data",
    ),
    (".volta/bin", ".volta/bin/volta", ".volta/tools/image/node/20/data"),
    (".local/share/mise/shims", ".local/bin/mise", ".local/share/mise/installs/node/20/data"),
    (".asdf/shims", ".asdf/shims/asdf", ".asdf/installs/ruby/3/data"),
    (".pyenv/shims", ".pyenv/shims/pyenv", ".pyenv/libexec/data"),
    (".local/bin", ".local/share/uv/tools/x/bin/uv", ".local/share/uv/tools/x/lib/data"),
    ("conda/bin", "conda/bin/conda", "conda/conda-meta/data"),
    ("apps/go/bin", "apps/go/bin/go", "apps/go/pkg/tool/data"),
    (
        ".sdkman/candidates/java/21/bin",
        ".sdkman/candidates/java/21/bin/sdk",
        ".sdkman/candidates/java/21/conf/data",
    ),
    (
        ".bun/bin",
        ".bun/install/global/node_modules/x/bun",
        ".bun/install/global/node_modules/y/data",
    ),
    (".linuxbrew/bin", ".linuxbrew/Cellar/x/1/bin/brew", ".linuxbrew/opt/data"),
    ("Downloads", "Downloads/alone", "Downloads/alone"),
];

const PRIVATE: [&str; 13] = [
    ".cargo/credentials.toml",
    ".cargo/registry/cache",
    ".npmrc",
    ".nvm/versions/node/v20/etc/npmrc",
    ".local/bin/.env",
    ".local/share/keyrings/login",
    ".local/share/uv/credentials/credentials.toml",
    ".ssh/id_ed25519",
    ".config/mise/config.toml",
    "conda/.condarc",
    "conda/envs/work/conda-meta/state",
    "Downloads/statement.pdf",
    "notes",
];

#[test]
fn each_managers_tools_run_and_no_token_file_comes_with_them() {
    requires_clients!(root, "sudo");
    let agent = Agent::for_developer().start();
    let home = agent.account().home();
    agent.sh("cd; installed=.local/share/fnm/node-versions/v20/installation; mkdir -p $installed; ln -s $installed multishell");
    for (folder, program, needed) in LAYOUTS {
        agent.file(&format!("home/{needed}"), "");
        let name = program.rsplit('/').next().unwrap();
        agent.file(
            &format!("home/{program}"),
            format!("#!/bin/sh\ntest -f {}/{needed} && echo {name}", home.display()),
        );
        fs::create_dir_all(home.join(folder)).unwrap();
        let _ = std::os::unix::fs::symlink(home.join(program), home.join(folder).join(name));
    }
    for file in PRIVATE {
        agent.file(
            &format!("home/{file}"),
            format!("[env]\nKEY = '{SECRET}'\n[tools]\nnode = '20'\n"),
        );
    }
    agent.account().claim_home();
    agent.sh("ln -s ~/.ssh/id_ed25519 ~/notes ~/.local/bin/");

    let folders = LAYOUTS.iter().map(|(folder, ..)| *folder).chain(["", ".ssh"]);
    let path = String::from_iter(folders.map(|folder| format!("{}/{folder}:", home.display())))
        + "/usr/bin:/bin";
    let names =
        Vec::from_iter(LAYOUTS.iter().map(|(_, program, _)| program.rsplit('/').next().unwrap()))
            .join("\n")
            + "\n";
    let home = home.display();
    let script = format!(
        "{names}grep -Rsl {SECRET} {home}; cat ~/.config/mise/config.toml; touch {home}/.volta/bin/x"
    );
    // In a login shell too, which is how coding agents run their commands.
    for run in agent.both_ways(&["run", "bash", "-lc", &script]) {
        let output = run.env("PATH", &path).run().stderr_has("Read-only file system");
        assert_eq!(output.stdout, format!("{names}[tools]\nnode = '20'\n"), "{output}");
    }

    let create = agent.sandbox([], ["sh", "-c", "volta"]).env("PATH", &path).run();
    create
        .exit_code(127)
        .stderr_has(".volta/bin/volta is on the host")
        .stderr_has("--with toolchains");
}

#[test]
fn the_users_own_copy_of_a_command_gets_the_credential_and_a_sandboxes_does_not() {
    requires_clients!(root, "gh");
    let github = GitHub::start();
    let agent = start_offline(Agent::for_developer().upstream(&github));
    agent.add_github_provider("work", &github.token());
    agent.sh("mkdir -p ~/apps/gh/bin ~/bin ~/other/bin; cp /usr/bin/gh ~/apps/gh/bin/; ln -s ../apps/gh/bin/gh ~/bin/");
    let home = agent.account().home();
    agent.run(&[], "cp /usr/bin/gh bin/").current_dir(home.join("other")).run().success();
    let gh = |folder: &str| {
        let path = format!("{}/{folder}:/usr/bin:/bin", home.display());
        agent.run(&["--provider", "work"], "gh api user").env("PATH", path).run()
    };
    gh("bin").success().stdout_has(GitHub::LOGIN);
    gh("other/bin").failure().stdout_has("binary_not_allowed");
}
