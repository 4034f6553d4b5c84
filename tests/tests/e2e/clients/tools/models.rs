//! Stand-ins for the models behind the coding agents. Each has its agent run one command.

use keyfence_tests::Recorded;
use keyfence_tests::mock::Response;
use keyfence_tests::mock::reply::{self, WithHeader};
use serde_json::{Value, json};

pub const ANSWER: &str = "The word is periwinkle.";

fn events(events: &[Value]) -> Response {
    let frame =
        |event: &Value| format!("event: {}\ndata: {event}\n\n", event["type"].as_str().unwrap());
    reply::text(200, events.iter().map(frame).collect::<String>())
        .with_header("content-type", "text/event-stream")
}

/// A model that calls Claude Code's shell tool once, and then answers.
pub fn anthropic(request: &Recorded, command: &str) -> Response {
    if request.path() != "/v1/messages" {
        return reply::json(404, &json!({}));
    }
    let (block, delta, stop) = if request.mentions("\"tool_result\"") {
        let text = json!({ "type": "text", "text": "" });
        (text, json!({ "type": "text_delta", "text": ANSWER }), "end_turn")
    } else {
        let call = json!({ "type": "tool_use", "id": "toolu_1", "name": "Bash", "input": {} });
        let input = json!({ "command": command, "timeout": 300_000 }).to_string();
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
pub fn openai(request: &Recorded, command: &str) -> Response {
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
            "arguments": json!({ "cmd": command }).to_string(),
        })
    };
    events(&[
        json!({ "type": "response.created", "response": { "id": "resp_1" } }),
        json!({ "type": "response.output_item.done", "item": item }),
        json!({ "type": "response.completed", "response": { "id": "resp_1" } }),
    ])
}
