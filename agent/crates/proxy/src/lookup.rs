//! Finds SRV and TXT records for a sandbox.
//!
//! A query is itself a message to whoever serves the name. So only a name that the policy spells out
//! is asked upstream, in a query of our own, and every such lookup is logged.

use std::io;

use hickory_proto::{
    op::{Message, Query, ResponseCode},
    rr::{Name, RData, RecordType},
};
use keyfence_audit::{Connection, Decision, Verdict};
use keyfence_policy::Destination;
use keyfence_sandbox::sys::ask_name_servers;

use crate::{dns::Directory, gate::Gate, refusal::Refusal};

const PORT: u16 = 53;
/// An SRV name is a service's in front of a host's. These need no rule besides the host's. Were any
/// allowed, the sandbox could choose what the query says.
const SERVICES: [&str; 3] = ["_mongodb._tcp.", "_ldap._tcp.", "_xmpp-client._tcp."];

impl Directory for Gate {
    async fn find(&self, name: &str, kind: RecordType) -> Result<Vec<RData>, ResponseCode> {
        let record = |decision| {
            self.log.record(Connection { caller: None, host: name.into(), port: PORT, decision })
        };
        if !may_ask(name, kind, |host| self.snapshot().engine.lists_host(host)) {
            record(Refusal::Lookup(kind.to_string()).decision(&self.name));
            return Ok(Vec::new());
        }
        let host = name.to_owned();
        let mut reply =
            self.pool.dialer.look_up(move || ask(&host, kind)).await.map_err(|error| {
                record(
                    Refusal::upstream(&Destination::new(name, PORT), &error).decision(&self.name),
                );
                ResponseCode::ServFail
            })?;
        record(Decision {
            reason: Some(format!("{kind} lookup")),
            ..Decision::new(Verdict::Allowed)
        });
        // Real addresses, which servers like to add, would be of no use inside.
        let found = reply.take_answers().into_iter().filter(|found| found.record_type() == kind);
        match reply.response_code() {
            ResponseCode::NoError => Ok(found.map(|found| found.into_data()).collect()),
            ResponseCode::NXDomain => Err(ResponseCode::NXDomain),
            _ => Err(ResponseCode::ServFail),
        }
    }
}

fn may_ask(name: &str, kind: RecordType, is_listed: impl Fn(&str) -> bool) -> bool {
    let host = SERVICES.iter().find_map(|service| name.strip_prefix(service));
    match kind {
        RecordType::SRV => is_listed(name) || host.is_some_and(is_listed),
        RecordType::TXT => is_listed(name),
        _ => false,
    }
}

fn ask(name: &str, kind: RecordType) -> io::Result<Message> {
    let mut id = [0; 2];
    boring::rand::rand_bytes(&mut id)?;
    let question = Query::query(Name::from_labels(name.split('.').map(str::as_bytes))?, kind);
    let mut query = Message::new();
    query.set_id(u16::from_be_bytes(id)).set_recursion_desired(true).add_query(question);
    Ok(Message::from_vec(&ask_name_servers(&query.to_vec()?)?)?)
}
