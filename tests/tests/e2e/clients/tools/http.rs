//! HTTP clients, each of which gets its credential from the proxy.

use keyfence_tests::{Agent, GitHub, Mock, requires_clients};

use super::tool;
use crate::daily::start_offline;
use crate::support::{SECRET, Scene};

const JAVA: &str = r#"
import java.net.*;
import java.net.http.*;

class Get {
    public static void main(String[] urls) throws Exception {
        var request = HttpRequest.newBuilder(URI.create(urls[0])).build();
        var client = HttpClient.newHttpClient();
        System.out.print(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
    }
}"#;

#[test]
fn http_clients_trust_the_proxy_and_get_their_credential() {
    let python = tool("python/bin/python3");
    requires_clients!(root, "curl", "wget", "node", "java", python);
    let api = Mock::tls(["api.test"]).start();
    let agent = start_offline(Agent::for_developer().upstream(&api));
    agent.add_api_provider(
        "/usr/bin/curl, /usr/bin/wget, /usr/bin/python3, /usr/bin/node, /usr/bin/java",
    );
    agent.work_file("Get.java", JAVA);
    agent.idle_sandbox("dev", &["--provider", "api", "--read", &tool("python")]);

    let python = |import, get| format!("{python} -c 'import sys, {import}; print({get})'");
    for client in [
        "curl -sS".into(),
        "env -i /usr/bin/curl -sS".into(),
        "wget -nv -O-".into(),
        python("urllib.request as u", "u.urlopen(sys.argv[1]).read().decode()"),
        "env -i ".to_owned()
            + &python("urllib.request as u", "u.urlopen(sys.argv[1]).read().decode()"),
        python("requests", "requests.get(sys.argv[1]).text"),
        python("httpx", "httpx.get(sys.argv[1]).text"),
        "node -e 'fetch(process.argv[1]).then(r => r.text()).then(console.log)'".into(),
        "env -i /usr/bin/java -XX:TieredStopAtLevel=1 Get.java".into(),
    ] {
        let output = agent.shell("dev", &format!("{client} https://api.test/")).run().success();
        assert_eq!(output.stdout.trim(), "ok", "{output}");
        let [request] = api.take_requests().try_into().ok().unwrap();
        assert_eq!(request.header("authorization"), Some(&*format!("Bearer {SECRET}")), "{client}");
    }
}

#[test]
fn gh_and_git_work_with_the_built_in_github_profile() {
    requires_clients!(root, "gh", "/usr/bin/git");
    let github = GitHub::start();
    let url = github.add_repository("octo/app");
    let agent = start_offline(Agent::for_developer().upstream(&github));
    // Debian builds its git on GnuTLS.
    let script = format!("gh api user && env -i /usr/bin/git clone -q {url} && cat app/README.md");
    let run = agent.sandbox(["--provider", "github"], ["sh", "-c", &script]);
    let output = run.env("GITHUB_TOKEN", github.token()).run().success();
    output.stdout_has(GitHub::LOGIN).stdout_has("# octo/app").never_shows(&github.token());
}
