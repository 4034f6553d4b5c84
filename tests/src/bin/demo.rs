//! Shows the real agent at work against a stand-in for GitHub, and checks each thing it says.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use keyfence_tests::requirements::is_root;
use keyfence_tests::{Agent, Command, GitHub, Output};

fn main() -> ExitCode {
    match demo() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("\nThe demo failed: {error}");
            ExitCode::FAILURE
        }
    }
}

fn demo() -> Result<()> {
    ensure!(is_root(), "it needs root. `cargo xtask demo` uses sudo for that.");
    let github = GitHub::start();
    let agent = Agent::builder().upstream(&github).start();
    tour(&agent, &github).inspect_err(|_| eprintln!("\nThe agent's output:\n{}", agent.output()))
}

fn tour(agent: &Agent, github: &GitHub) -> Result<()> {
    let token = github.token();
    let outside = |line: &str| {
        let command = agent.keyfence(line.split(' ')).env("GITHUB_TOKEN", &token);
        show(&format!("host$ keyfence {line}"), command)
    };
    let inside =
        |line: &str| show(&format!("sandbox$ {line}"), agent.exec("demo", ["sh", "-c", line]));

    say(&format!("A stand-in for GitHub runs on this machine. It accepts one token: {token}"));
    say("Keyfence takes that token from $GITHUB_TOKEN, and starts a sandbox that may use it.");
    let created = outside("provider create --type github --name github --from-existing");
    ensure!(created.status.success(), "the provider was not created");
    let started = outside("sandbox create --name demo --provider github --detach -- sleep 600");
    ensure!(started.status.success(), "the sandbox did not start");

    say("1. Inside the sandbox, the variable holds only a placeholder.");
    let variable = inside("echo $GITHUB_TOKEN").stdout;
    ensure!(!variable.trim().is_empty() && !variable.contains(&token), "that is no placeholder");

    say("2. gh works all the same, because the proxy adds the token on the way out.");
    github.api.take_requests();
    ensure!(inside("gh api user").stdout.contains(GitHub::LOGIN), "gh was not let in");
    let arrived = github.api.take_requests();
    ensure!(arrived.iter().any(|request| request.mentions(&token)), "the token did not arrive");

    say("3. curl is not among the profile's binaries. It is refused, and told why.");
    let refusal =
        inside("curl -sS -w '\\nHTTP %{http_code}\\n' https://api.github.com/user").stdout;
    ensure!(refusal.contains("HTTP 403") && refusal.contains("/usr/bin/curl"), "no such refusal");

    say("4. Not even gh may approve a pull request: the profile has a deny rule for that.");
    let review = inside("gh api repos/acme/site/pulls/1/reviews -f event=APPROVE");
    ensure!(!review.status.success() && review.stderr.contains("403"), "the review was not denied");
    ensure!(github.api.requests().is_empty(), "a refused request reached GitHub");

    say("Neither refused request reached GitHub. The log has each decision.");
    let log = outside("logs demo").stdout;
    ensure!(log.contains("/reviews") && !log.contains(&token), "the log is not as it should be");
    Ok(())
}

fn say(text: &str) {
    let (bold, plain) = if io::stdout().is_terminal() { ("\x1b[1m", "\x1b[0m") } else { ("", "") };
    println!("\n{bold}{text}{plain}");
}

fn show(prompt: &str, command: Command) -> Output {
    println!("\n  {prompt}");
    let output = command.run();
    for line in output.stdout.lines().chain(output.stderr.lines()) {
        println!("  {line}");
    }
    output
}
