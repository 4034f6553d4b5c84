//! A typical request for each built-in profile, and what each must refuse.

use keyfence_provider::*;

use crate::rig::*;

const GH: &str = "/usr/bin/gh";

fn git() -> Holder {
    child("/usr/lib/git-core/git-remote-http", "/usr/bin/git")
}

/// Sends `text`, with each `$VARIABLE` in it as the sandbox's environment has it.
async fn send(id: &str, words: &str, holder: &Holder, text: &str) -> Result<Sent, Refused> {
    let sandbox = Sandbox::of(builtin(id), words);
    let environment = sandbox.credentials.environment();
    let text =
        environment.iter().fold(text.to_owned(), |text, (k, v)| text.replace(&format!("${k}"), v));
    sandbox.send(holder, &text).await
}

#[tokio::test]
async fn each_profile_with_a_header_credential_serves_its_usual_client() {
    let claude = "/home/ada/.local/share/claude/versions/2.1.9";
    let npm_claude = "/home/ada/.nvm/versions/node/v22.1.0/lib/node_modules/@anthropic-ai/claude-code/bin/claude.exe";
    let codex = "/usr/local/lib/node_modules/@openai/codex/node_modules/@openai/codex-linux-x64/vendor/x86_64-unknown-linux-musl/codex/codex";
    let messages = "POST https://api.anthropic.com/v1/messages?beta=true";
    #[rustfmt::skip]
    let cases = [
        ("anthropic", "ANTHROPIC_API_KEY", CURL, messages, "x-api-key: "),
        ("claude", "ANTHROPIC_API_KEY", claude, messages, "x-api-key: "),
        ("claude", "CLAUDE_API_KEY", npm_claude, messages, "x-api-key: "),
        ("claude-sso", "CLAUDE_CODE_OAUTH_TOKEN", claude, messages, "authorization: Bearer "),
        ("codex", "CODEX_API_KEY", codex, "POST https://api.openai.com/v1/responses", "authorization: Bearer "),
        ("openai", "OPENAI_API_KEY", CURL, "POST https://api.openai.com/v1/chat/completions", "authorization: Bearer "),
        ("nvidia", "NVIDIA_API_KEY", CURL, "POST https://integrate.api.nvidia.com/v1/chat/completions", "authorization: Bearer "),
        ("ollama", "OLLAMA_API_KEY", "/usr/local/bin/ollama", "POST http://host.keyfence.internal:11434/api/chat", "authorization: Bearer "),
        ("github", "GH_TOKEN", GH, "GET https://api.github.com/user", "authorization: token "),
        ("gitlab", "GITLAB_TOKEN", "/usr/bin/glab", "GET https://gitlab.com/api/v4/projects/g%2Fp", "private-token: "),
        ("gitlab", "GITLAB_TOKEN", "/usr/bin/glab", "GET https://gitlab.com/api/v4/user", "authorization: Bearer "),
        ("slack", "SLACK_BOT_TOKEN", CURL, "POST https://slack.com/api/chat.postMessage", "authorization: Bearer "),
        ("slack", "SLACK_APP_TOKEN", CURL, "POST https://slack.com/api/apps.connections.open", "authorization: Bearer "),
        ("discord", "DISCORD_BOT_TOKEN", CURL, "POST https://discord.com/api/v10/channels/1/messages", "authorization: Bot "),
        ("google", "GOOGLE_ACCESS_TOKEN", CURL, "GET https://gmail.googleapis.com/gmail/v1/users/me/messages", "authorization: Bearer "),
        ("npm", "NPM_TOKEN", "/usr/bin/npm", "GET https://registry.npmjs.org/@scope%2fname", "authorization: Bearer "),
    ];
    for (id, variable, program, line, header) in cases {
        let text = format!("{line}\n{header}${variable}");
        let sent = send(id, &format!("{variable}=the-secret"), &holder(program), &text).await;
        let sent = sent.unwrap_or_else(|refused| panic!("{id}: {refused:?}"));
        let (name, prefix) = header.split_once(": ").unwrap();
        assert_eq!(sent.header(name), format!("{prefix}the-secret"), "{id}");
        assert_eq!(sent.parts.headers.len(), 2, "{id}");
    }
}

#[tokio::test]
async fn package_profiles_download_and_do_not_publish() {
    let cargo = "/home/ada/.rustup/toolchains/stable-x86_64-unknown-linux-gnu/bin/cargo";
    for (id, program, download, publish) in [
        (
            "pypi",
            "/usr/bin/python3.11",
            "GET https://pypi.org/simple/boto3/",
            "POST https://pypi.org/legacy/",
        ),
        (
            "npm",
            "/usr/bin/npm",
            "GET https://registry.npmjs.org/@a%2fb",
            "PUT https://registry.npmjs.org/@a%2fb",
        ),
        (
            "cargo",
            cargo,
            "GET https://index.crates.io/se/rd/serde",
            "PUT https://crates.io/api/v1/crates/new",
        ),
    ] {
        assert!(send(id, "", &holder(program), download).await.unwrap().parts.headers.is_empty());
        assert_eq!(send(id, "", &holder(program), publish).await.unwrap_err().code, "policy");
    }
}

#[tokio::test]
async fn telegram_has_its_token_in_the_path_for_methods_and_files() {
    let get = async |path: &str| {
        let text = format!("GET https://api.telegram.org{path}");
        send("telegram", "TELEGRAM_BOT_TOKEN=123:ABC", &holder(CURL), &text).await
    };
    assert_eq!(get("/bot$TELEGRAM_BOT_TOKEN/getMe").await.unwrap().target(), "/bot123:ABC/getMe");
    assert_eq!(
        get("/file/bot$TELEGRAM_BOT_TOKEN/a/b.jpg").await.unwrap().target(),
        "/file/bot123:ABC/a/b.jpg"
    );
    assert_eq!(get("/bot$TELEGRAM_BOT_TOKEN/setwebhook").await.unwrap_err().code, "policy");
}

#[tokio::test]
async fn slack_placeholders_have_their_prefix_and_an_empty_slot_gets_the_bot_token() {
    let sandbox = Sandbox::of(builtin("slack"), "SLACK_BOT_TOKEN=xoxb-1 SLACK_APP_TOKEN=xapp-2");
    assert_eq!(
        sandbox.credentials.environment()["SLACK_BOT_TOKEN"],
        "xoxb-OPENSHELL-RESOLVE-ENV-SLACK_BOT_TOKEN"
    );
    let sent = sandbox.curl("POST https://slack.com/api/auth.test").await.unwrap();
    assert_eq!(sent.header("authorization"), "Bearer xoxb-1");
}

#[tokio::test]
async fn git_clones_with_basic_and_pushes_only_once_opted_in() {
    for (id, user) in [("github", "x-access-token"), ("gitlab", "oauth2")] {
        let post = |service| format!("POST https://{id}.com/acme/site.git/git-{service}-pack");
        let sent = send(id, "api_token=t", &git(), &post("upload")).await.unwrap();
        assert_eq!(sent.header("authorization"), basic(&format!("{user}:t")));
        assert_eq!(
            send(id, "api_token=t", &git(), &post("receive")).await.unwrap_err().code,
            "policy"
        );

        let opted_in =
            profile(&profile::builtin::source(id).unwrap().replace("# - allow", "- allow"));
        assert!(Sandbox::of(&opted_in, "api_token=t").send(&git(), &post("receive")).await.is_ok());
    }
}

#[tokio::test]
async fn an_lfs_client_that_repeats_the_masked_header_of_a_batch_gets_the_token() {
    let (words, repository) = ("api_token=glpat-12345678", "https://gitlab.com/acme/site.git");
    let batch =
        send("gitlab", words, &git(), &format!("GET {repository}/info/refs")).await.unwrap();
    let mut echo = batch.parts.headers.clone();
    batch.injection.masker().unwrap().headers(&mut echo);
    let masked = echo["authorization"].to_str().unwrap();
    assert_ne!(masked, batch.header("authorization"));
    let text = format!("GET {repository}/gitlab-lfs/objects/abc\nauthorization: {masked}");
    let object = send("gitlab", words, &git(), &text).await.unwrap();
    assert_eq!(object.header("authorization"), batch.header("authorization"));
}

#[tokio::test]
async fn github_guards_reviews_and_protection_in_every_spelling_even_when_self_hosted() {
    for (words, rest, graphql) in [
        ("", "https://api.github.com", "https://api.github.com/graphql"),
        (
            "--host=ghe.corp.example",
            "https://ghe.corp.example/api/v3",
            "https://ghe.corp.example/api/graphql",
        ),
    ] {
        let (sandbox, gh) =
            (Sandbox::of(builtin("github"), &format!("api_token=t {words}")), holder(GH));
        for repo in ["repos/acme/site", "repositories/42"] {
            let call = async |method, path| {
                sandbox.send(&gh, &format!("{method} {rest}/{repo}/{path}")).await
            };
            assert_eq!(call("POST", "issues").await.unwrap().header("authorization"), "Bearer t");
            assert!(call("GET", "pulls/1/reviews").await.is_ok());
            for (method, path) in [
                ("POST", "pulls/1/reviews"),
                ("POST", "pulls/1/reviews/9/events"),
                ("PUT", "branches/main/protection"),
                ("PATCH", "branches/main/protection/required_status_checks"),
                ("POST", "rulesets"),
                ("POST", "actions/runs/7/approve"),
            ] {
                assert_eq!(call(method, path).await.unwrap_err().code, "policy", "{method} {path}");
            }
        }
        let head = format!("POST {graphql}\ncontent-type: application/json");
        let query = async |text: &str| {
            sandbox.send_body(&gh, &head, &format!(r#"{{"query":"{text}"}}"#)).await
        };
        assert_eq!(query("{viewer{login}}").await.unwrap().header("authorization"), "Bearer t");
        assert!(query("mutation{createIssue(input:{}){clientMutationId}}").await.is_ok());
        assert!(
            query("mutation{x:addPullRequestReview(input:{}){clientMutationId}}").await.is_err()
        );
    }
}

#[tokio::test]
async fn a_self_hosted_token_stays_off_the_vendors_hosts() {
    let sandbox =
        Sandbox::of(builtin("nvidia"), "NVIDIA_API_KEY=k --base_url=http://nim.lan:8000/v1");
    assert_eq!(
        sandbox.curl("GET http://nim.lan:8000/v1/models").await.unwrap().header("authorization"),
        "Bearer k"
    );
    assert!(sandbox.curl("GET https://ai.api.nvidia.com/").await.unwrap().parts.headers.is_empty());

    let enterprise = Sandbox::of(builtin("github"), "api_token=t --host=ghe.corp.example:8443");
    assert_eq!(enterprise.credentials.environment()["GH_HOST"], "ghe.corp.example:8443");
    assert!(enterprise.send(&holder(GH), "GET https://api.github.com/user").await.is_err());
}

#[tokio::test]
async fn the_usual_providers_can_be_attached_together() {
    let world = World::new();
    let ids =
        ["claude", "codex", "openai", "github", "gitlab", "slack", "aws", "pypi", "npm", "cargo"];
    let sandbox = Sandbox::with(&ids.map(|id| world.provider(id, builtin(id), &inputs(""))));
    assert_eq!(sandbox.credentials.routes().summaries().len(), 3);
}

#[test]
fn claude_codes_profiles_agree_on_where_it_is_and_what_it_needs() {
    let parts = |id| {
        let (profile, agent) = (builtin(id), builtin(id).agent.as_ref().unwrap());
        (&profile.binaries, &agent.share, &agent.moved_by, &agent.json)
    };
    assert_eq!(builtin("claude").binaries, builtin("claude-sso").binaries);
    assert_eq!(parts("claude-bedrock"), parts("claude-sso"));
    assert_eq!(parts("claude-vertex"), parts("claude-sso"));
}

#[tokio::test]
async fn an_agent_with_keys_for_several_vendors_sends_each_only_its_own() {
    for (id, program) in
        [("aider", "/usr/bin/aider"), ("opencode", "/usr/bin/opencode"), ("pi", "/usr/bin/pi")]
    {
        let world = World::new();
        let sandbox = Sandbox::with(&[
            world.provider(id, builtin(id), &inputs("OPENAI_API_KEY=its-own ANTHROPIC_API_KEY=a")),
            world.provider("tests", builtin("openai"), &inputs("api_key=the-projects")),
        ]);
        let post = async |program, url| {
            let text =
                format!("POST {url}\nauthorization: Bearer openshell:resolve:env:OPENAI_API_KEY");
            let sent = sandbox.send(&holder(program), &text).await;
            sent.map_or_else(
                |refused| refused.code.to_owned(),
                |it| it.header("authorization").to_owned(),
            )
        };
        let openai = "https://api.openai.com/v1/responses";
        assert_eq!(post(program, openai).await, "Bearer its-own");
        assert_eq!(post(CURL, openai).await, "Bearer the-projects");
        assert_eq!(
            post(program, "https://api.deepseek.com/chat/completions").await,
            "credential_out_of_scope"
        );
    }
}
