//! The real Claude Code and Codex, installed as npm would, with their built-in profiles.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use keyfence_tests::mock::Response;
use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::{Agent, Command, Mock, Output, requires_clients};
use serde_json::{Value, json};

use super::tool;
use crate::daily::start_offline;
use crate::support::{SECRET, Scene};

const PROMPT: &str = "Say the word";
const ANSWER: &str = "The word is periwinkle.";

/// Lays a package out as `npm install --global` does under nvm, with the package of its native
/// program inside it, and returns the home folder and the package's.
fn install(agent: &Agent, package: &str, command: &str, program: &str) -> (PathBuf, PathBuf) {
    let home = agent.folder().join("home");
    let prefix = home.join(".nvm/versions/node/v20.0.0");
    let folder = prefix.join("lib/node_modules").join(package);
    let native = native(package);
    for (from, to) in
        [(package, folder.clone()), (&native, folder.join("node_modules").join(&native))]
    {
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        let copy = |how: &str| {
            Command::new("cp")
                .args([how, &tool(&format!("node/node_modules/{from}"))])
                .arg(&to)
                .run()
        };
        // Hard links spare copying hundreds of megabytes, where one filesystem holds both.
        if !copy("-alT").status.success() {
            copy("-aT").success();
        }
    }
    fs::create_dir(prefix.join("bin")).unwrap();
    let target = format!("../lib/node_modules/{package}/{program}");
    symlink(target, prefix.join("bin").join(command)).unwrap();
    (home, folder)
}

fn native(package: &str) -> String {
    format!("{package}-linux-{}", if cfg!(target_arch = "aarch64") { "arm64" } else { "x64" })
}

fn events(events: &[Value]) -> Response {
    let frame =
        |event: &Value| format!("event: {}\ndata: {event}\n\n", event["type"].as_str().unwrap());
    reply::text(200, events.iter().map(frame).collect::<String>())
        .with_header("content-type", "text/event-stream")
}

/// Runs one prompt, checks that the API got it with the key, and returns what was refused.
fn ask(agent: &Agent, api: &Mock, home: PathBuf, variable: &str, command: &[&str]) -> Output {
    let profile = command[0];
    let create = ["provider", "create", "--type", profile, "--name", profile, "--no-verify"];
    agent.keyfence(create).arg("--from-existing").env(variable, SECRET).run().success();
    let path = format!("{}/.nvm/versions/node/v20.0.0/bin:/usr/bin:/bin", home.display());
    let run = agent.sandbox(["--name", "dev", "--provider", profile], command).arg(PROMPT);
    let output = run.env("HOME", home).env("PATH", path).run();
    output.success().stdout_has(ANSWER).never_shows(SECRET).never_shows("risk:");

    let prompt = api.requests().into_iter().find(|request| request.mentions(PROMPT)).unwrap();
    assert!(prompt.mentions(SECRET));
    agent.ok("logs dev --denied")
}

#[test]
fn claude_code_answers_a_prompt_without_holding_its_key() {
    const PACKAGE: &str = "@anthropic-ai/claude-code";
    requires_clients!(root, tool(&format!("node/node_modules/{PACKAGE}")));
    let api = Mock::tls(["api.anthropic.com"]).respond(|request| {
        if request.path() != "/v1/messages" {
            return reply::json(404, &json!({}));
        }
        let usage = json!({ "input_tokens": 1, "output_tokens": 1 });
        events(&[
            json!({ "type": "message_start", "message": {
                "id": "msg_1", "type": "message", "role": "assistant", "model": "mock",
                "content": [], "usage": usage,
            }}),
            json!({ "type": "content_block_start", "index": 0, "content_block": { "type": "text", "text": "" } }),
            json!({ "type": "content_block_delta", "index": 0, "delta": { "type": "text_delta", "text": ANSWER } }),
            json!({ "type": "content_block_stop", "index": 0 }),
            json!({ "type": "message_delta", "delta": { "stop_reason": "end_turn" }, "usage": usage }),
            json!({ "type": "message_stop" }),
        ])
    });
    let agent = start_offline(Agent::builder().upstream(&api));
    let (home, package) = install(&agent, PACKAGE, "claude", "bin/claude.exe");
    // The package's install script, which setup does not run, puts the native program here.
    let program = package.join("bin/claude.exe");
    fs::remove_file(&program).unwrap();
    fs::hard_link(package.join("node_modules").join(native(PACKAGE)).join("claude"), program)
        .unwrap();
    let refused = ask(&agent, &api, home, "ANTHROPIC_API_KEY", &["claude", "--print"]);
    assert_eq!(refused.stdout, "");
}

#[test]
fn codex_answers_a_prompt_without_holding_its_key() {
    const PACKAGE: &str = "@openai/codex";
    requires_clients!(root, "node", tool(&format!("node/node_modules/{PACKAGE}")));
    let api = Mock::tls(["api.openai.com"]).respond(|request| match request.method.as_str() {
        // Codex tries a WebSocket first, and takes this status as its cue to post instead.
        "GET" => reply::text(426, ""),
        _ => events(&[
            json!({ "type": "response.created", "response": { "id": "resp_1" } }),
            json!({ "type": "response.output_item.done", "item": {
                "type": "message", "role": "assistant", "id": "msg_1",
                "content": [{ "type": "output_text", "text": ANSWER }],
            }}),
            json!({ "type": "response.completed", "response": { "id": "resp_1" } }),
        ]),
    });
    let agent = start_offline(Agent::builder().upstream(&api));
    let (home, _) = install(&agent, PACKAGE, "codex", "bin/codex.js");
    let command = ["codex", "exec", "--skip-git-repo-check"];
    // It also asks other hosts for catalogues and sends them telemetry, and does without both.
    ask(&agent, &api, home, "OPENAI_API_KEY", &command).never_shows("api.openai.com");
}
