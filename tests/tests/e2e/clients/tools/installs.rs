//! Installs real tools into the developer's home, laid out as their own installers do it.

use std::path::Path;

use keyfence_tests::Agent;

use super::tool;
use crate::support::Developer;

pub const CLAUDE: &str = "@anthropic-ai/claude-code";
pub const CODEX: &str = "@openai/codex";
pub const NVM_NODE: &str = ".nvm/versions/node/v20.0.0";
pub const RUSTUP: &str = concat!(env!("CARGO_HOME"), "/bin/rustup");

pub fn package(name: &str) -> String {
    tool(&format!("node/node_modules/{name}"))
}

/// As `npm install --global` with this prefix, beneath the home.
pub fn npm_global(agent: &Agent, prefix: &str, name: &str) {
    let native =
        format!("{name}-linux-{}", if cfg!(target_arch = "aarch64") { "arm64" } else { "x64" });
    let (main, inner) = (package(name), package(&native));
    let finish = match name {
        // Its install script, which setup does not run, links the native program into place.
        CLAUDE => format!(
            "ln -f node_modules/{native}/claude bin/claude.exe; command=claude program=bin/claude.exe"
        ),
        _ => "command=codex program=bin/codex.js".to_owned(),
    };
    agent.sh(&format!(
        "mkdir -p ~/{prefix}/bin ~/{prefix}/lib/node_modules/{name}/node_modules/{native}
        cd ~/{prefix}/lib/node_modules/{name}
        cp -rT {main} .; cp -rT {inner} node_modules/{native}
        {finish}
        ln -s ../lib/node_modules/{name}/$program ~/{prefix}/bin/$command"
    ));
}

pub fn nvm(agent: &Agent) {
    agent.sh(&format!(
        "mkdir -p ~/{NVM_NODE}/bin ~/{NVM_NODE}/lib/node_modules; cd ~/{NVM_NODE}
        cp /usr/bin/node bin/
        cp -rL $(dirname $(dirname $(realpath /usr/bin/npm))) lib/node_modules/npm
        ln -s ../lib/node_modules/npm/bin/npm-cli.js bin/npm"
    ));
}

/// A Python that is on no `PATH`, at `~/.pyenv/versions/3/bin/python3`.
pub fn pyenv(agent: &Agent) {
    agent.sh("name=$(basename $(realpath /usr/bin/python3))
        mkdir -p ~/.pyenv/versions/3/bin ~/.pyenv/versions/3/lib; cd ~/.pyenv/versions/3
        cp /usr/bin/$name bin/; ln -s $name bin/python3; cp -rp /usr/lib/$name lib/");
}

/// The toolchain that built these tests.
pub fn rustup(agent: &Agent) {
    let toolchain = Path::new(env!("CARGO")).ancestors().nth(2).unwrap();
    let (from, name) = (toolchain.display(), toolchain.file_name().unwrap().display());
    let script = format!(
        r#"mkdir -p .cargo/bin .rustup/update-hashes .rustup/toolchains/{name}; to=.rustup/toolchains/{name}
        cp {RUSTUP} .cargo/bin/; for tool in cargo rustc rustdoc; do ln -s rustup .cargo/bin/$tool; done
        cp -r {from}/bin $to/; cp -rl {from}/lib $to/ 2>/dev/null || cp -r {from}/lib $to/
        printf 'version = "12"\ndefault_toolchain = "{name}"\n' >.rustup/settings.toml"#
    );
    keyfence_tests::Command::new("sh")
        .args(["-ec", &script])
        .current_dir(agent.account().home())
        .run()
        .success();
    agent.account().claim_home();
}

/// The developer's `PATH`, with these folders of the home in front.
pub fn search_path(agent: &Agent, folders: &[&str]) -> String {
    let account = agent.account();
    let own = folders.iter().map(|folder| format!("{}/{folder}:", account.home().display()));
    format!("{}/usr/bin:/bin:{}", String::from_iter(own), account.programs().display())
}
