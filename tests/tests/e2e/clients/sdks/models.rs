//! The anthropic and openai SDKs, streaming through inference.local.

use std::sync::Arc;

use keyfence_tests::mock::reply::{self, WithHeader};
use keyfence_tests::{Agent, Mock, requires_clients};
use serde_json::json;
use tokio::sync::Semaphore;

use super::tool;
use crate::support::Scene;

const WORDS: [&str; 3] = ["one", "two", "three"];

fn event(is_anthropic: bool, word: &str) -> String {
    if is_anthropic {
        let delta = json!({ "type": "text_delta", "text": word });
        let data = json!({ "type": "content_block_delta", "index": 0, "delta": delta });
        format!("event: content_block_delta\ndata: {data}\n\n")
    } else {
        format!(
            "data: {}\n\n",
            json!({ "choices": [{ "index": 0, "delta": { "content": word } }] })
        )
    }
}

#[test]
fn both_sdks_get_each_event_before_the_next_is_sent() {
    requires_clients!(root, tool("python/bin/python"));
    let seen = Arc::new(Semaphore::new(0));
    let shared = seen.clone();
    let mock = Mock::tls(["api.anthropic.com", "api.openai.com"]).respond(move |request| {
        let (seen, is_anthropic) = (shared.clone(), request.path() == "/v1/messages");
        let response = reply::stream(async move |mut body| {
            for word in WORDS {
                body.send_data(event(is_anthropic, word).into()).await.unwrap();
                seen.acquire().await.unwrap().forget();
            }
        });
        response.with_header("content-type", "text/event-stream")
    });
    let agent = Agent::for_developer().upstream(&mock).start();
    for id in ["anthropic", "openai"] {
        agent.ok(&format!("provider create --type {id} --no-verify --credential api_key=sk-{id}"));
    }

    let options = ["--provider", "anthropic,openai", "--read", &tool("python")];
    let command = [&tool("python/bin/python"), "-c", include_str!("models.py")];
    let mut client = agent.sandbox(options, command).spawn();
    for word in WORDS.repeat(2) {
        assert_eq!(client.read_line(), word);
        seen.add_permits(1);
    }
    client.wait().success();
    let [anthropic, openai] = &mock.requests()[..] else { panic!("two were sent") };
    assert_eq!(anthropic.header("x-api-key"), Some("sk-anthropic"));
    assert_eq!(openai.header("authorization"), Some("Bearer sk-openai"));
    assert_eq!(openai.path(), "/v1/chat/completions");
}
