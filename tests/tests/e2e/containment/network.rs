//! There is no way out but the proxy.

use std::{
    io::ErrorKind,
    net::{TcpListener, UdpSocket},
    os::{
        fd::OwnedFd,
        linux::net::SocketAddrExt,
        unix::{
            fs::PermissionsExt,
            net::{SocketAddr, UnixListener},
        },
    },
};

use keyfence_tests::{Agent, Command, TcpMock, requires};

use super::PROBE;
use crate::support::*;

#[test]
fn no_kind_of_socket_gets_past_the_proxy() {
    requires!(root, PYTHON);
    let tcp = TcpMock::start("unused.test", 1, "reached");
    let (tcp6, udp, udp6) = (
        TcpListener::bind("[::1]:0").unwrap(),
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        UdpSocket::bind("[::1]:0").unwrap(),
    );
    // Whatever the agent dials arrives at the listener, so a hole in the policy would show too.
    let agent =
        Agent::builder().arg(format!("--connect-to=::127.0.0.1:{}", tcp.local_port())).start();
    agent.idle_sandbox("dev", &[]);
    agent.idle_sandbox("other", &[]);
    let mut neighbour = agent
        .python(
            "other",
            "import socket\ns = socket.create_server(('', 3000))\nprint('up')\ninput()",
        )
        .spawn();
    neighbour.read_line();

    let ports = [
        tcp.local_port(),
        tcp6.local_addr().unwrap().port(),
        udp.local_addr().unwrap().port(),
        udp6.local_addr().unwrap().port(),
    ];
    let program = format!("{PROBE}\ntcp, tcp6, udp, udp6 = {ports:?}\n")
        + r#"
from socket import *
assert [name for _, name in if_nameindex() if name == "lo" or name.startswith("e")] == ["lo"]

# Loopback is the sandbox's own: not the host's, and not its neighbour's.
for address in [("127.0.0.1", tcp), ("0.0.0.0", tcp), ("::1", tcp6), ("::ffff:127.0.0.1", tcp), ("127.0.0.1", 3000)]:
    fails(lambda: create_connection(address), "ECONNREFUSED")
socket(AF_INET, SOCK_DGRAM).sendto(b"x", ("127.0.0.1", udp))
socket(AF_INET6, SOCK_DGRAM).sendto(b"x", ("::1", udp6))

# Any other address leads to the proxy, which refuses.
for host in ["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1", "host.keyfence.internal"]:
    with create_connection((host, tcp)) as client:
        client.sendall(f"GET / HTTP/1.0\r\nHost: {'[' + host + ']' if ':' in host else host}\r\n\r\n".encode())
        assert b" 403 " in client.recv(99), host
with socket() as client:
    client.sendto(b"GET / HTTP/1.0\r\nHost: 192.0.2.1\r\n\r\n", MSG_FASTOPEN, ("192.0.2.1", 80))
    assert b" 403 " in client.recv(99)

# The proxy takes no connection that was not redirected, and nobody can take its place.
for host in ["127.0.0.1", "0.0.0.0", "::1", "::ffff:127.0.0.1"]:
    fails(lambda: create_connection((host, 1021)), "EPERM")
fails(lambda: socket().bind(("127.0.0.9", 1021)), "EACCES")

# QUIC fails at once, so that its client falls back.
for family, host in [(AF_INET, "192.0.2.1"), (AF_INET6, "2001:db8::1")]:
    fails(lambda: socket(family, SOCK_DGRAM).connect((host, 443)), "EPERM")
    fails(lambda: socket(family, SOCK_DGRAM).sendto(b"x", (host, 443)), "ENETUNREACH", "EADDRNOTAVAIL")

MPTCP, SCTP, VSOCK = 262, 132, 40
for kind in [(AF_INET, SOCK_DGRAM, IPPROTO_ICMP), (AF_INET6, SOCK_DGRAM, IPPROTO_ICMPV6), (AF_INET, SOCK_RAW, IPPROTO_RAW),
             (AF_PACKET, SOCK_RAW, 0), (AF_INET, SOCK_STREAM, MPTCP), (AF_INET, SOCK_STREAM, SCTP), (VSOCK, SOCK_STREAM, 0),
             (AF_NETLINK, SOCK_RAW, 4)]:
    fails(lambda: socket(*kind), "EPROTONOSUPPORT")
fails(lambda: socket(AF_INET, SOCK_RAW, IPPROTO_TCP), "EPERM")
IO_URING_SETUP, parameters = 425, ctypes.create_string_buffer(120)
fails(lambda: syscall(IO_URING_SETUP, 1, ctypes.addressof(parameters)), "ENOSYS")
"#;
    agent.python("dev", &program).run().success();

    assert_eq!(tcp.connections(), 0);
    tcp6.set_nonblocking(true).unwrap();
    assert_eq!(tcp6.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    for socket in [udp, udp6] {
        socket.set_nonblocking(true).unwrap();
        assert_eq!(socket.recv(&mut [0; 9]).unwrap_err().kind(), ErrorKind::WouldBlock);
    }
}

#[test]
fn a_service_on_the_hosts_loopback_is_out_of_reach() {
    requires!(root, PYTHON);
    with_private_mounts(|| {
        // The host's network is one of our own, so that a sandbox which shared it would find only this.
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        Command::new("ip").args(["link", "set", "lo", "up"]).run().success();
        let service = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = service.local_addr().unwrap().port();
        let program = format!(
            "{PROBE}\nfails(lambda: socket.create_connection(('127.0.0.1', {port})), 'ECONNREFUSED')"
        );
        Agent::start().sandbox([], [PYTHON, "-c", &program]).run().success();
    });
}

#[test]
fn a_lookup_reaches_no_resolver_until_its_name_is_allowed_and_dialled() {
    requires!(root, "curl", "getent");
    with_private_mounts(|| {
        // Port 53 of an address of our own, in a network namespace of our own.
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        Command::new("ip").args(["link", "set", "lo", "up"]).run().success();
        let resolver = UdpSocket::bind("127.0.0.1:53").unwrap();
        resolver.set_nonblocking(true).unwrap();
        let mut agent = Agent::builder().prepare();
        cover(&agent, "/etc/resolv.conf", "nameserver 127.0.0.1\noptions timeout:1 attempts:1\n");
        agent.restart();
        let policy = agent.file("policy.yaml", policy("{host: allowed.example, port: 443}", CURL));
        agent.idle_sandbox("dev", &["--policy", &policy]);

        agent
            .exec("dev", ["getent", "hosts", "secret.outside.example", "allowed.example"])
            .run()
            .success();
        agent
            .curl("dev", &["https://secret.outside.example/"])
            .refused(403, "destination_not_allowed");
        let mut query = [0; 512];
        assert_eq!(resolver.recv(&mut query).unwrap_err().kind(), ErrorKind::WouldBlock);

        agent.curl("dev", &["https://allowed.example/"]).refused(502, "upstream_failed");
        resolver.recv(&mut query).unwrap();
        assert!(String::from_utf8_lossy(&query).contains("allowed"));
    });
}

#[test]
fn the_hosts_unix_sockets_and_our_own_descriptors_are_out_of_reach() {
    requires!(root, PYTHON);
    let agent = Agent::builder().config("group: 65534").start();
    let folders = ["/tmp", "/run", "/var/tmp"].map(|folder| tempfile::tempdir_in(folder).unwrap());
    let mut paths: Vec<String> =
        folders.iter().map(|folder| folder.path().join("socket").display().to_string()).collect();
    let granted = agent.workdir().join("granted").display().to_string();
    let open_to_all = |path: &std::path::Path| {
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o777)).unwrap()
    };
    let _listeners: Vec<_> = paths
        .iter()
        .chain([&granted])
        .map(|path| (UnixListener::bind(path).unwrap(), open_to_all(path.as_ref())))
        .collect();
    folders.iter().for_each(|folder| open_to_all(folder.path()));
    let name = agent.folder().display().to_string();
    let _abstract =
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    // Its folder is granted, and the sandbox's user is in the agent's group.
    paths.push(agent.home().join("run/agent.sock").display().to_string());

    let policy = agent.file("policy.yaml", format!(
        "version: 1\nfilesystem_policy: {{include_workdir: true, read_only: [/usr, /lib, /lib64, /bin, /etc, {name}], read_write: [/tmp, /run]}}"
    ));
    let program = format!("{PROBE}\npaths, name, granted = {paths:?}, {name:?}, {granted:?}\n")
        + r#"
import stat
for path in paths:
    fails(lambda: socket.socket(socket.AF_UNIX).connect(path), "ENOENT")
fails(lambda: socket.socket(socket.AF_UNIX).connect("\0" + name), "ECONNREFUSED")
socket.socket(socket.AF_UNIX).connect(granted)
assert all(stat.S_ISFIFO(os.fstat(fd).st_mode) for fd in (0, 1, 2))
for fd in range(3, 64):
    fails(lambda: os.fstat(fd), "EBADF")
"#;
    // The caller has a socket as its input, and another descriptor open beside it.
    let mock = TcpMock::start("unused.test", 1, "");
    let socket = std::net::TcpStream::connect(("127.0.0.1", mock.local_port())).unwrap();
    let create = ["sandbox", "create", "--policy", &policy, "--", PYTHON, "-c", &program];
    let caller = Command::new("sh")
        .args(["-c", r#"exec "$@" 7<&0"#, "sh"])
        .arg(keyfence_tests::keyfence_binary())
        .args(create);
    let output = caller
        .env("KEYFENCE_HOME", agent.home())
        .current_dir(agent.workdir())
        .to_std()
        .stdin(OwnedFd::from(socket))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success()
            && said.contains(&format!("can connect to the host's socket {granted}")),
        "{said}"
    );
}
