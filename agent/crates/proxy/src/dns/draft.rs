//! Reads a query, and makes up as much of its reply as can be made up.

use hickory_proto::{
    op::{Message, MessageType, OpCode, ResponseCode},
    rr::{DNSClass, Name, RData, Record, RecordType, rdata::A},
};

use super::Names;

pub const TTL_SECONDS: u32 = 60;

pub struct Draft {
    pub reply: Message,
    /// The records that it still lacks.
    pub wanted: Option<(String, RecordType)>,
    /// The longest datagram that the client takes.
    pub room: usize,
}

/// The reply to a query, with only what is made up. Anything that is not a query gets none.
pub fn answer(query: &[u8], names: &Names) -> Option<Vec<u8>> {
    draft(query, names)?.reply.to_vec().ok()
}

pub fn draft(query: &[u8], names: &Names) -> Option<Draft> {
    let query =
        Message::from_vec(query).ok().filter(|query| query.message_type() == MessageType::Query)?;
    let mut reply = Message::error_msg(query.id(), query.op_code(), ResponseCode::NoError);
    reply.set_recursion_desired(query.recursion_desired()).set_recursion_available(true);
    let (room, mut wanted) = (query.max_payload().into(), None);
    let ([question], OpCode::Query) = (query.queries(), query.op_code()) else {
        reply.set_response_code(ResponseCode::NotImp);
        return Some(Draft { reply, wanted, room });
    };
    reply.add_query(question.clone());

    match (host_name(question.name()), question.query_type()) {
        (None, _) => _ = reply.set_response_code(ResponseCode::NXDomain),
        _ if question.query_class() != DNSClass::IN => {}
        (Some(name), RecordType::A) => match names.address_of(&name) {
            Ok(address) => {
                let data = RData::A(A(address));
                reply.add_answer(Record::from_rdata(question.name().clone(), TTL_SECONDS, data));
            }
            Err(_) => _ = reply.set_response_code(ResponseCode::ServFail),
        },
        // These are asked along with A. There are none, so clients settle on IPv4 and on TCP.
        (_, RecordType::AAAA | RecordType::HTTPS | RecordType::SVCB) => {}
        (Some(name), kind) => wanted = Some((name, kind)),
    }
    Some(Draft { reply, wanted, room })
}

/// The name in lower case, if a host could have it. Its last label is not a number, so it can never
/// be taken for an address.
fn host_name(name: &Name) -> Option<String> {
    let is_plain = |label: &[u8]| {
        label.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
    };
    let last = name.iter().next_back()?;
    let is_number =
        last.iter().all(u8::is_ascii_digit) || last.to_ascii_lowercase().starts_with(b"0x");
    if is_number || !name.iter().all(is_plain) || last.eq_ignore_ascii_case(b"arpa") {
        return None;
    }
    String::from_utf8(name.iter().collect::<Vec<_>>().join(&b'.').to_ascii_lowercase()).ok()
}

#[cfg(test)]
mod tests {
    use hickory_proto::op::Query;

    use super::*;

    fn ask(names: &Names, labels: &[&[u8]], kind: RecordType) -> Message {
        let name = Name::from_labels(labels.iter().copied()).unwrap();
        let query = Message::new().set_id(7).add_query(Query::query(name, kind)).to_vec().unwrap();
        Message::from_vec(&answer(&query, names).unwrap()).unwrap()
    }

    #[test]
    fn a_name_gets_an_address_that_leads_back_to_it() {
        let names = Names::for_tests(8);
        let reply = ask(&names, &[b"API", b"Example", b"com"], RecordType::A);
        let RData::A(A(address)) = reply.answers()[0].data() else { panic!("{reply}") };
        assert_eq!(names.name_of((*address).into()).as_deref(), Some("api.example.com"));
        assert_eq!(reply.id(), 7);

        let v6 = ask(&names, &[b"api", b"example", b"com"], RecordType::AAAA);
        assert_eq!((v6.response_code(), v6.answer_count()), (ResponseCode::NoError, 0));
    }

    #[test]
    fn names_that_could_pass_for_something_else_do_not_exist() {
        let names = Names::for_tests(8);
        let odd: [&[&[u8]]; 5] = [
            &[b"evil.com\0", b"example", b"com"],
            &[b"a.b", b"com"],
            &[b"127", b"0", b"0", b"1"],
            &[b"0x7f000001"],
            &[b"line\nbreak", b"com"],
        ];
        for labels in odd {
            assert_eq!(ask(&names, labels, RecordType::A).response_code(), ResponseCode::NXDomain);
        }
    }
}
