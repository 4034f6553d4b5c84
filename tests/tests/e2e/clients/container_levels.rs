//! A provider's level, named in a container's annotation.

use keyfence_tests::{Agent, requires_clients};
use serde_json::json;

use crate::oci::{Bundle, FETCH, RUNC, SHELL_IMAGE, build_image};
use crate::support::{SECRET, Scene, key_checker};

#[test]
fn an_annotation_picks_a_level_but_not_another_than_the_operator_lists() {
    requires_clients!(root, RUNC, "curl");
    let api = key_checker();
    let config = format!("containers: {{runtime: {RUNC}, providers: [any, 'held:read']}}");
    let agent = Agent::builder().upstream(&api).config(config).start();
    agent.register_profile(&format!(
        "id: api
credentials: [{{name: token, env_vars: [API_TOKEN], auth: {{style: bearer}}}}]
endpoints: [{{host: api.test, port: 443, access: read-write}}]
levels:
  read: {{endpoints: [{{host: api.test, port: 443, rules: [allow: {{method: GET, path: '**'}}]}}]}}
  write: {{}}
binaries: [{FETCH}]"
    ));
    for name in ["any", "held"] {
        agent.ok(&format!("provider create --type api --name {name} --credential token={SECRET}"));
    }
    let run = |provider: &str| {
        let script = format!("{FETCH} -s https://api.test/; {FETCH} -s -d x https://api.test/");
        let bundle = Bundle::new(&agent, RUNC, &["bash", "-c", &script]);
        build_image(&bundle.root(), &SHELL_IMAGE);
        bundle.edit(|config| config["annotations"] = json!({ "io.keyfence.providers": provider }));
        bundle.wrapped("run").run()
    };
    assert_eq!(run("any").success().stdout, "keykey");
    run("any:read").stdout_has("key{").stdout_has("the level `any:write` would");
    run("held:read").stdout_has("key{").stdout_has("request_not_allowed");
    for wider in ["held", "held:write"] {
        run(wider).failure().stderr_has("does not list");
    }
    run("any:admin").failure().stderr_has("it has read, write");
}
