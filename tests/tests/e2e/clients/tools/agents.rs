//! The real Claude Code and Codex, installed as npm would, with their built-in profiles.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use keyfence_tests::mock::Response;
use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::{Agent, Command, Mock, Output, Recorded, Upstream, requires_clients};
use serde_json::{Value, json};

use super::tool;
use crate::daily::start_offline;
use crate::support::{SECRET, Scene};

const PROMPT: &str = "Say the word";
const ANSWER: &str = "The word is periwinkle.";
/// What the model has the agent run. It writes a file, looks for the key, and tries the agent's own API.
const TOOL_CALL: &str = "echo made >note; env | grep API_KEY; curl -sS https://$API/from-the-tool; \
    echo; echo ran-in-$KEYFENCE_SANDBOX";
const TOOL_RESULT: &str = "ran-in-dev";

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

/// Runs one prompt, checks what the API and the tool call got, and returns what was refused.
fn ask(agent: &Agent, api: &Mock, home: PathBuf, variable: &str, command: &[&str]) -> Output {
    let profile = command[0];
    let create = ["provider", "create", "--type", profile, "--name", profile, "--no-verify"];
    agent.keyfence(create).arg("--from-existing").env(variable, SECRET).run().success();
    let path = format!("{}/.nvm/versions/node/v20.0.0/bin:/usr/bin:/bin", home.display());
    let host = format!("API={}", api.routes()[0].host);
    let options = ["--name", "dev", "--provider", profile, "--env", &host];
    let output =
        agent.sandbox(options, command).arg(PROMPT).env("HOME", home).env("PATH", path).run();
    let output = output.success().stdout_has(ANSWER).never_shows(SECRET).never_shows("risk:");

    let sent = |text| {
        let found = api.requests().into_iter().find(|request| request.mentions(text));
        found.unwrap_or_else(|| panic!("no request had {text:?}\n{output}"))
    };
    assert!(sent(PROMPT).mentions(SECRET));
    let result = sent(TOOL_RESULT);
    assert!(result.mentions(SECRET) && !result.text().contains(SECRET));
    assert!(result.text().contains(&format!("{variable}=openshell:resolve:env:")));
    assert_eq!(fs::read_to_string(agent.workdir().join("note")).unwrap(), "made\n");
    // The agent's children have its reach, but not its key.
    let from_tool = api.requests().into_iter().find(|request| request.path() == "/from-the-tool");
    assert!(!from_tool.unwrap().mentions(SECRET));
    agent.ok("logs dev --denied")
}

/// A model that calls Claude Code's shell tool once, and then answers.
fn anthropic(request: &Recorded) -> Response {
    if request.path() != "/v1/messages" {
        return reply::json(404, &json!({}));
    }
    let (block, delta, stop) = if request.mentions("\"tool_result\"") {
        let text = json!({ "type": "text", "text": "" });
        (text, json!({ "type": "text_delta", "text": ANSWER }), "end_turn")
    } else {
        let call = json!({ "type": "tool_use", "id": "toolu_1", "name": "Bash", "input": {} });
        let input = json!({ "command": TOOL_CALL }).to_string();
        (call, json!({ "type": "input_json_delta", "partial_json": input }), "tool_use")
    };
    let usage = json!({ "input_tokens": 1, "output_tokens": 1 });
    events(&[
        json!({ "type": "message_start", "message": {
            "id": format!("msg_{stop}"), "type": "message", "role": "assistant", "model": "mock",
            "content": [], "usage": usage,
        }}),
        json!({ "type": "content_block_start", "index": 0, "content_block": block }),
        json!({ "type": "content_block_delta", "index": 0, "delta": delta }),
        json!({ "type": "content_block_stop", "index": 0 }),
        json!({ "type": "message_delta", "delta": { "stop_reason": stop }, "usage": usage }),
        json!({ "type": "message_stop" }),
    ])
}

/// The same for Codex.
fn openai(request: &Recorded) -> Response {
    // Codex tries a WebSocket first, and takes this status as its cue to post instead.
    if request.method == "GET" {
        return reply::text(426, "");
    }
    let item = if request.mentions("\"function_call_output\"") {
        json!({
            "type": "message", "role": "assistant", "id": "msg_1",
            "content": [{ "type": "output_text", "text": ANSWER }],
        })
    } else {
        json!({
            "type": "function_call", "call_id": "call_1", "name": "exec_command",
            "arguments": json!({ "cmd": TOOL_CALL }).to_string(),
        })
    };
    events(&[
        json!({ "type": "response.created", "response": { "id": "resp_1" } }),
        json!({ "type": "response.output_item.done", "item": item }),
        json!({ "type": "response.completed", "response": { "id": "resp_1" } }),
    ])
}

#[test]
fn claude_code_runs_a_tool_and_answers_without_holding_its_key() {
    const PACKAGE: &str = "@anthropic-ai/claude-code";
    requires_clients!(root, "curl", tool(&format!("node/node_modules/{PACKAGE}")));
    let api = Mock::tls(["api.anthropic.com"]).respond(anthropic);
    let agent = start_offline(Agent::builder().upstream(&api));
    let (home, package) = install(&agent, PACKAGE, "claude", "bin/claude.exe");
    // The package's install script, which setup does not run, puts the native program here.
    let program = package.join("bin/claude.exe");
    fs::remove_file(&program).unwrap();
    fs::hard_link(package.join("node_modules").join(native(PACKAGE)).join("claude"), program)
        .unwrap();
    let command = ["claude", "--allowedTools=Bash", "--print"];
    assert_eq!(ask(&agent, &api, home, "ANTHROPIC_API_KEY", &command).stdout, "");
}

#[test]
fn codex_runs_a_tool_and_answers_without_holding_its_key() {
    const PACKAGE: &str = "@openai/codex";
    requires_clients!(root, "curl", "node", tool(&format!("node/node_modules/{PACKAGE}")));
    let api = Mock::tls(["api.openai.com"]).respond(openai);
    let agent = start_offline(Agent::builder().upstream(&api));
    let (home, _) = install(&agent, PACKAGE, "codex", "bin/codex.js");
    // Its own sandbox for commands needs namespaces, which nothing inside ours may make.
    let command = ["codex", "exec", "--skip-git-repo-check", "--sandbox", "danger-full-access"];
    // It also asks other hosts for catalogues and sends them telemetry, and does without both.
    ask(&agent, &api, home, "OPENAI_API_KEY", &command).never_shows("api.openai.com");
}
