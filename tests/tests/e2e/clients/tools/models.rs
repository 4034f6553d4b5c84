//! Stand-ins for the models behind the coding agents. Each has its agent run one command.

use base64::prelude::{BASE64_STANDARD, Engine};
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

/// A model that calls the agent's shell tool once, and then answers.
pub fn anthropic(request: &Recorded, command: &str) -> Response {
    if request.path() != "/v1/messages" {
        return reply::json(404, &json!({}));
    }
    events(&message(request, command))
}

/// The same on Vertex AI.
pub fn vertex(request: &Recorded, command: &str) -> Response {
    events(&message(request, command))
}

/// The same on Bedrock, in AWS's event stream encoding.
pub fn bedrock(request: &Recorded, command: &str) -> Response {
    let crc = |bytes: &[u8]| {
        let step = |crc: u32, _| (crc >> 1) ^ (0xedb8_8320 * (crc & 1));
        !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
    };
    let headers = [(":event-type", "chunk"), (":message-type", "event")].map(|(name, value)| {
        [&[name.len() as u8], name.as_bytes(), &[7, 0, value.len() as u8], value.as_bytes()]
            .concat()
    });
    let frame = |event: &Value| {
        let payload = json!({ "bytes": BASE64_STANDARD.encode(event.to_string()) }).to_string();
        let headers = headers.concat();
        let lengths = [16 + headers.len() + payload.len(), headers.len()];
        let mut frame = lengths.map(|length| (length as u32).to_be_bytes()).concat();
        frame.extend(crc(&frame).to_be_bytes());
        frame.extend(headers.into_iter().chain(payload.into_bytes()));
        frame.extend(crc(&frame).to_be_bytes());
        frame
    };
    reply::text(200, Vec::from_iter(message(request, command).iter().flat_map(frame)))
        .with_header("content-type", "application/vnd.amazon.eventstream")
}

/// The shell tool that a request offers, unless it has been called.
fn tool_to_call(request: &Recorded, result: &str) -> Option<&'static str> {
    let mut names = ["Bash", "bash", "run_shell_command"].into_iter();
    let text = request.text().replace("\": \"", "\":\"");
    names.find(|name| text.contains(&format!("\"name\":\"{name}\"")) && !text.contains(result))
}

fn message(request: &Recorded, command: &str) -> [Value; 6] {
    let tool = tool_to_call(request, "\"tool_result\"");
    let (block, delta, stop) = if tool.is_none() {
        let text = json!({ "type": "text", "text": "" });
        (text, json!({ "type": "text_delta", "text": ANSWER }), "end_turn")
    } else {
        let call = json!({ "type": "tool_use", "id": "toolu_1", "name": tool, "input": {} });
        let input = json!({ "command": command, "timeout": 300_000 }).to_string();
        (call, json!({ "type": "input_json_delta", "partial_json": input }), "tool_use")
    };
    let usage = json!({ "input_tokens": 1, "output_tokens": 1 });
    [
        json!({ "type": "message_start", "message": {
            "id": format!("msg_{stop}"), "type": "message", "role": "assistant", "model": "mock",
            "content": [], "usage": usage,
        }}),
        json!({ "type": "content_block_start", "index": 0, "content_block": block }),
        json!({ "type": "content_block_delta", "index": 0, "delta": delta }),
        json!({ "type": "content_block_stop", "index": 0 }),
        json!({ "type": "message_delta", "delta": { "stop_reason": stop }, "usage": usage }),
        json!({ "type": "message_stop" }),
    ]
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

fn data(chunks: &[Value], end: &str) -> Response {
    let frames = String::from_iter(chunks.iter().map(|chunk| format!("data: {chunk}\n\n")));
    reply::text(200, frames + end).with_header("content-type", "text/event-stream")
}

/// The same in OpenAI's Chat Completions. With no tool on offer, the model gives `answer`.
pub fn chat(request: &Recorded, command: &str, answer: &str) -> Response {
    let arguments = json!({ "command": command, "description": "Look around" }).to_string();
    let (delta, reason) = match tool_to_call(request, "\"tool_call_id\"") {
        None => (json!({ "role": "assistant", "content": answer }), "stop"),
        Some(name) => {
            let function = json!({ "name": name, "arguments": arguments });
            let call =
                json!({ "index": 0, "id": "call_1", "type": "function", "function": function });
            (json!({ "role": "assistant", "tool_calls": [call] }), "tool_calls")
        }
    };
    let chunk = |delta, reason| {
        json!({
            "id": "c1", "object": "chat.completion.chunk", "created": 1, "model": "mock",
            "choices": [{ "index": 0, "delta": delta, "finish_reason": reason }],
        })
    };
    data(&[chunk(delta, None), chunk(json!({}), Some(reason))], "data: [DONE]\n\n")
}

/// The same in the Gemini API.
pub fn gemini(request: &Recorded, command: &str) -> Response {
    let part = match tool_to_call(request, "\"functionResponse\"") {
        None => json!({ "text": ANSWER }),
        Some(name) => json!({ "functionCall": { "name": name, "args": { "command": command } } }),
    };
    let content = json!({ "role": "model", "parts": [part] });
    data(&[json!({ "candidates": [{ "content": content, "finishReason": "STOP" }] })], "")
}
