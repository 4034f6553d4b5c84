//! Files that were written for OpenShell.

use keyfence_tests::{Agent, requires};

use crate::support::Scene;

#[test]
fn a_profiles_files_and_variables_hold_its_providers_settings() {
    requires!(root);
    let agent = Agent::builder().start();
    agent.register_profile(
        "id: acme
environment: { config: { ACME_PROJECT: project } }
files: [{ path: client.toml, env_var: ACME_FILE, content: 'project = {{config.project}}' }]",
    );
    let bare = agent.keyfence("provider create --type acme".split(' ')).run();
    bare.failure().stderr_has("project");
    agent.ok("provider create --type acme --config project=blue");
    let script = "echo $ACME_PROJECT $ACME_FILE; cat $ACME_FILE";
    assert_eq!(
        agent.sandbox(["--provider", "acme"], ["sh", "-c", script]).run().success().stdout,
        "blue /run/openshell/providers/acme/client.toml\nproject = blue"
    );
    agent.idle_sandbox("dev", &[]);
    let late = agent.keyfence("provider attach dev --provider acme".split(' ')).run();
    late.failure().stderr_has("written when a sandbox starts");
}

#[test]
fn a_batch_may_be_an_array_with_quoted_ports() {
    requires!(root);
    let agent = Agent::builder().start();
    let check = |port: &str| {
        let request =
            |port| format!(r#"{{"binary": "/usr/bin/gh", "host": "github.com", "port": {port}}}"#);
        let batch = format!("[\n{},\n{}\n]\n", request("\"443\""), request(port));
        agent.keyfence("policy check --profile github --batch -".split(' ')).stdin(batch).run()
    };
    let answers = check("22").success().stdout;
    let allowed = answers.lines().map(|line| line.contains(r#""decision":"allow""#));
    assert_eq!(Vec::from_iter(allowed), [true, false]);
    check("\"https\"").failure().stderr_has("`port` is not a number").stderr_has("line 3");
}
