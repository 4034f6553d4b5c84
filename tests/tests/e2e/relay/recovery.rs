//! Connections that go silent are given up, and quiet ones are not.

use std::{sync::Arc, time::Instant};

use keyfence_tests::mock::{Link, reply};
use keyfence_tests::{Agent, Command, Mock, requires};
use tokio::sync::Semaphore;

use super::{inspected, ip, open_sandbox, with_private_network};
use crate::support::*;

/// For each line of `HOST METHOD` on its input, prints the response. It keeps one connection to each
/// host, so that its requests meet the same pool, and asks all hosts of a line at once.
const CLIENT: &str = r#"
import concurrent.futures, functools, http.client, sys
connect = functools.cache(http.client.HTTPSConnection)
def ask(request):
    host, method = request.split()
    connect(host).request(method, "/")
    response = connect(host).getresponse()
    body = response.read().decode()
    return "silent" if response.status == 502 and "went silent" in body else f"{response.status} {body!r}"
for line in sys.stdin:
    print(*concurrent.futures.ThreadPoolExecutor().map(ask, line.split(",")), sep=",")
"#;

#[test]
fn a_silent_http2_connection_is_replaced_while_quiet_ones_live_on() {
    requires!(root, "curl", PYTHON);
    let origins =
        ["get.test", "post.test", "hasty.test"].map(|host| Mock::tls([host]).http2_only().start());
    let links = origins.each_ref().map(Link::to);
    let go_on = Arc::new(Semaphore::new(0));
    let quiet =
        [Mock::tls(["old.test"]).http1_only(), Mock::tls(["new.test"]).http2_only()].map(|mock| {
            let go_on = go_on.clone();
            mock.serve(move |request| {
                let (go_on, is_late) = (go_on.clone(), request.uri().path() == "/late");
                async move {
                    if is_late {
                        drop(go_on.acquire().await);
                    }
                    reply::stream(async move |mut body| {
                        body.send_data("first\n".into()).await?;
                        drop(go_on.acquire().await);
                        body.send_data("last\n".into()).await
                    })
                }
            })
        });
    let agent = links.iter().fold(Agent::builder(), |agent, link| agent.upstream(link));
    let agent = agent.upstream(&quiet[0]).upstream(&quiet[1]).start();
    open_sandbox(
        &agent,
        &inspected(&["get.test", "post.test", "hasty.test", "old.test", "new.test"]),
    );
    let waiting = ["old.test/", "new.test/", "old.test/late", "new.test/late"]
        .map(|url| agent.exec("dev", [CURL, "-sSN", &format!("https://{url}")]).spawn());

    let mut client = agent.python("dev", CLIENT).spawn();
    client.write("get.test GET,post.test POST\n");
    assert_eq!(client.read_line(), "200 'ok',200 'ok'");
    // One that never waits long enough to see its connection found out.
    let script = "for _ in $(seq 4); do curl -s https://hasty.test/ > /dev/null; done; echo; read
        for _ in $(seq 40); do curl -sfm 1 -d x https://hasty.test/ && exit; done; false";
    let mut hasty = agent.shell("dev", script).spawn();
    hasty.read_line();

    links.iter().for_each(Link::fall_silent);
    let began = Instant::now();
    hasty.write("\n");
    client.write("get.test GET,post.test POST\npost.test POST\n");
    assert_eq!(client.read_line(), "200 'ok',silent");
    assert_eq!(client.read_line(), "200 'ok'");
    println!("requests worked again after {:.1?}", began.elapsed());
    assert_eq!((links[0].connections(), origins[1].requests().len()), (2, 2));
    hasty.wait().success();

    // These have now been quiet for longer than it took.
    go_on.add_permits(1);
    for stream in waiting {
        assert_eq!(stream.wait().success().stdout, "first\nlast\n");
    }
}

#[test]
fn an_http1_connection_whose_packets_are_lost_is_replaced() {
    requires!(root, PYTHON, "ip", "ss");
    with_private_network(&["rule add pref 100 lookup local", "rule del pref 0"], || {
        let origins =
            ["unsent.test", "unheard.test"].map(|host| Mock::tls([host]).http1_only().start());
        let agent = Agent::builder().upstream(&origins[0]).upstream(&origins[1]).start();
        open_sandbox(&agent, &inspected(&["unsent.test", "unheard.test"]));
        let mut client = agent.python("dev", CLIENT).spawn();
        let both = "unsent.test POST,unheard.test POST\n";
        client.write(both);
        assert_eq!(client.read_line(), "200 'ok',200 'ok'");

        // One connection has no route any more, and nothing comes back on the other.
        for (origin, end) in origins.iter().zip(["sport", "dport"]) {
            let filter = format!("dport = :{}", origin.local_port());
            let sockets = Command::new("ss").args(["-Htn", &filter]).run().success().stdout;
            let (_, port) = sockets.split_whitespace().nth(3).unwrap().split_once(':').unwrap();
            ip(&format!("rule add pref 10 ipproto tcp {end} {port} blackhole"));
        }
        client.write(both.repeat(2));
        assert_eq!(client.read_line(), "silent,silent");
        assert_eq!(client.read_line(), "200 'ok',200 'ok'");
    });
}
