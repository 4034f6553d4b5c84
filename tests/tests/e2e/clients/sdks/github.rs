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
    inside("git push").failure().stderr_has("[remote rejected] main -> main (keyfence: ");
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

#[test]
fn a_level_holds_from_the_next_request_and_a_refusal_names_the_one_that_would_do() {
    requires!(root, "gh");
    let (github, agent) = scene();
    let mutate = |name: &str| {
        let query = format!("query=mutation {{ {name}(input: {{}}) {{ clientMutationId }} }}");
        agent.exec("dev", ["gh", "api", "graphql", "-f", &query]).run()
    };
    let put = || agent.exec("dev", ["gh", "api", "-XPUT", "repos/acme/site/contents/a"]).run();
    agent.ok("provider attach dev --provider github:read");
    agent.ok("sandbox list").stdout_has("github:read");
    agent.exec("dev", ["gh", "api", "user"]).run().success().stdout_has(GitHub::LOGIN);
    github.api.take_requests();
    mutate("addComment").failure().stdout_has("the level `github:contribute` would");
    mutate("mergePullRequest").failure().stdout_has("the level `github:write` would");
    mutate("addPullRequestReview").failure().never_shows("the level");
    put().failure().stdout_has("the level `github:write` would");
    assert!(github.api.requests().is_empty());

    let wrong = agent.keyfence("provider attach dev --provider github:admin".split(' ')).run();
    wrong.failure().stderr_has("it has read, contribute, write");
    agent.ok("provider attach dev --provider github:contribute");
    mutate("addComment").success();
    mutate("mergePullRequest").failure();

    // A profile cannot lose a level that a sandbox is at.
    let profile = agent.ok("provider export-profile github").stdout.replace("contribute", "talk");
    let file = agent.file("renamed.yaml", profile);
    let renamed = agent.keyfence(["provider", "register-profile", &file]).run();
    renamed.failure().stderr_has("no level \"contribute\"");

    agent.ok("provider detach dev --provider github");
    agent.ok("provider attach dev --provider github");
    mutate("mergePullRequest").success();
}

#[test]
fn run_contributes_unless_a_flag_or_the_projects_file_names_a_level() {
    requires!(root, "gh");
    let (_github, agent) = scene();
    let merge = |words: &str| {
        let query = "query=mutation { mergePullRequest(input: {}) { clientMutationId } }";
        agent.keyfence(words.split(' ')).args(["gh", "api", "graphql", "-f", query]).run()
    };
    let usual = merge("run --provider github").failure().stderr_has("Providers: github:contribute");
    usual
        .stderr_has("add --provider github:write")
        .stdout_has("the level `github:write` would")
        .never_shows("risk:");
    merge("run --provider github:write").success();

    std::fs::write(agent.workdir().join("keyfence.yaml"), "providers: [github:write]\n").unwrap();
    agent.ok("trust --yes");
    merge("run").success();
    merge("run --provider github").success();
    merge("run --provider github:read").failure().stdout_has("request_not_allowed");
}

#[test]
fn a_provider_that_is_attached_to_a_run_later_gets_the_level_that_run_would_give() {
    requires!(root, "gh");
    let (github, agent) = scene();
    agent.ok("run --name later --detach sleep 3600");
    agent.ok("run --name plain --without levels --detach sleep 3600");
    let merge = |name| {
        let query = "query=mutation { mergePullRequest(input: {}) { clientMutationId } }";
        agent.exec(name, ["gh", "api", "graphql", "-f", query]).run()
    };
    agent.ok("provider attach later --provider github").stdout_has("`github:contribute`");
    github.api.take_requests();
    merge("later").failure().stdout_has("the level `github:write` would");
    assert!(github.api.requests().is_empty());
    agent.ok("provider attach later --provider github:write");
    merge("later").success();
    agent.ok("provider attach plain --provider github");
    merge("plain").success();
}

#[test]
fn check_and_prove_take_a_level() {
    requires!(root);
    let agent = Agent::for_developer().start();
    let policy = |words: &str| agent.keyfence(format!("policy {words}").split(' ')).run();
    let check = |level: &str| {
        policy(&format!(
            "check --profile gitlab --level {level} --binary /usr/bin/glab --host gitlab.com \
             --method POST --path /api/v4/projects/g%2Fp/issues"
        ))
    };
    check("read").exit_code(1).stdout_has("the level `gitlab:contribute` would");
    check("contribute").success();
    check("admin").failure().stderr_has("no level \"admin\"");
    for profile in ["github", "gitlab"] {
        for level in ["read", "contribute", "write"] {
            policy(&format!("prove --profile {profile} --level {level}")).success();
        }
    }
    policy("prove --profile npm --level read").failure().stderr_has("a profile that has levels");
}
