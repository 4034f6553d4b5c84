//! SRV and TXT records, which cannot be made up.

use std::{net::UdpSocket, sync::mpsc, thread};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{RData, Record, RecordType, rdata};
use keyfence_tests::{Agent, requires};

use super::{open_sandbox, with_private_network};
use crate::support::*;

/// Prints the records of `KIND NAME`, as glibc's resolver gets them.
const LOOKUP: &str = r#"
import ctypes, sys
reply = ctypes.create_string_buffer(9999)
kind = {"MX": 15, "TXT": 16, "SRV": 33}[sys.argv[1]]
length = ctypes.CDLL("libc.so.6").res_query(sys.argv[2].encode(), 1, kind, reply, len(reply))
sys.stdout.buffer.write(reply.raw[:max(length, 0)])
"#;

#[test]
fn srv_and_txt_are_asked_upstream_only_for_a_host_that_is_listed_exactly() {
    requires!(root, "ip", PYTHON);
    with_private_network(&[], || {
        let (server, (note, asked)) = (UdpSocket::bind("127.0.0.1:53").unwrap(), mpsc::channel());
        server.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((length, client)) = server.recv_from(&mut query) {
                let query = Message::from_vec(&query[..length]).unwrap();
                let question = query.query().unwrap();
                note.send(format!("{} {}", question.query_type(), question.name())).unwrap();
                let data = match question.query_type() {
                    RecordType::SRV => {
                        RData::SRV(rdata::SRV::new(0, 0, 27017, "shard.db.test.".parse().unwrap()))
                    }
                    // Too long for a plain datagram, so the sandbox has to ask again over TCP.
                    _ => RData::TXT(rdata::TXT::new(vec!["x".repeat(200); 3])),
                };
                let mut reply =
                    Message::error_msg(query.id(), query.op_code(), ResponseCode::NoError);
                reply.set_recursion_available(true).add_query(question.clone());
                reply.add_answer(Record::from_rdata(question.name().clone(), 5, data));
                server.send_to(&reply.to_vec().unwrap(), client).unwrap();
            }
        });
        let mut agent = Agent::builder().prepare();
        cover(&agent, "/etc/resolv.conf", "nameserver 127.0.0.1\n");
        agent.restart();
        open_sandbox(
            &agent,
            "{host: db.test, port: 27017}, {host: '*.db.test', port: 27017}, {host: _own._tcp.app.test, port: 1}",
        );
        let look_up = |question: &str| {
            let reply = agent.python("dev", LOOKUP).args(question.split(' ')).run().success();
            let reply = Message::from_vec(&reply.stdout_bytes).ok();
            reply.map(|reply| reply.answers()[0].data().to_string())
        };

        let refused = [
            "TXT secret.db.test",
            "SRV _secret._tcp.db.test",
            "SRV _mongodb._tcp.secret.db.test",
            "TXT other.test",
            "MX db.test",
        ];
        for question in refused {
            assert_eq!(look_up(question), None, "{question}");
        }
        assert_eq!(asked.try_recv().ok(), None);
        let log = agent.ok("logs dev --denied").stdout;
        assert!(
            refused.iter().all(
                |question| log.contains(&format!("{}:53", question.split_once(' ').unwrap().1))
            ),
            "{log}"
        );

        assert_eq!(look_up("SRV _mongodb._tcp.Db.Test").unwrap(), "0 0 27017 shard.db.test.");
        assert_eq!(asked.try_recv().unwrap(), "SRV _mongodb._tcp.db.test.");
        assert!(look_up("SRV _own._tcp.app.test").is_some());
        assert_eq!(look_up("TXT db.test").unwrap(), "x".repeat(600));
        agent.ok("logs dev").stdout_has("_own._tcp.app.test:53");
    });
}
