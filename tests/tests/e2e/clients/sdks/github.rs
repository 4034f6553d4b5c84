//! Real git and gh, with the built-in github profile.

use keyfence_tests::{Agent, GitHub, requires};

use crate::support::Scene;

fn scene() -> (GitHub, Agent) {
    let github = GitHub::start();
    let agent = Agent::for_developer().upstream(&github).start();
    agent.ok(&format!("provider create --type github --credential GH_TOKEN={}", github.token()));
    agent.idle_sandbox("dev", &["--provider", "github"]);
    (github, agent)
}

#[test]
fn git_clones_and_fetches_and_pushes_once_that_is_opted_into() {
    requires!(root, "git");
    let (github, agent) = scene();
    let url = github.add_repository("acme/site");
    let inside = |script: &str| agent.shell("dev", &format!("set -e; cd site; {script}")).run();
    agent.exec("dev", ["git", "clone", &url]).run().success();
    let commit = "commit refs/heads/next\ncommitter A <a@example.com> 0 +0000\ndata 5\nLater\n";
    github.git("acme/site").arg("fast-import").stdin(commit).run().success();
    inside("git fetch; git log origin/next").success().stdout_has("Later");

    let commit = "git -c user.name=A -c user.email=a@example.com commit -qm Large";
    inside(&format!("head -c 5M /dev/urandom > large; git add large; {commit}")).success();
    let on_server = || github.git("acme/site").args(["rev-parse", "main"]).run().stdout;
    let before = on_server();
    inside("git push").failure().stderr_has("403");
    assert_eq!(on_server(), before);

    let profile = agent.ok("provider export-profile github").stdout;
    agent.register_profile(&profile.replace("# - allow", "- allow"));
    assert_eq!(inside("git push -q; git rev-parse HEAD").success().stdout, on_server());
    inside("env; cat .git/config").success().never_shows(&github.token());
}

#[test]
fn gh_queries_graphql_but_approves_no_review() {
    requires!(root, "gh");
    let (github, agent) = scene();
    let graphql = |query: &str| {
        agent.exec("dev", ["gh", "api", "graphql", "-f", &format!("query={query}")]).run()
    };
    graphql("{ viewer { login } }").success().stdout_has(GitHub::LOGIN);
    graphql("mutation { addComment(input: {}) { clientMutationId } }").success();
    github.api.take_requests();
    let review = "addPullRequestReview(input: {event: APPROVE}) { clientMutationId }";
    for mutation in [
        format!("mutation {{ {review} }}"),
        format!("mutation {{ ...F }} fragment F on Mutation {{ addComment: {review} }}"),
    ] {
        graphql(&mutation).failure().stdout_has("denied_by_rule");
    }
    assert!(github.api.requests().is_empty());
}
