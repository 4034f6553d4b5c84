//! Writes events as lines of the Open Cybersecurity Schema Framework, version 1.8.0.

mod objects;

use std::net::IpAddr;

use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};

use self::objects::{
    Actor, Endpoint, Host, HttpRequest, HttpResponse, Line, Metadata, Named, Process, Traffic,
    Unmapped, Url,
};
use crate::queue::Losses;
use crate::{
    Action, Caller, Change, Connection, Decision, Event, Finding, Lifecycle, Refresh, Request,
    Sandbox, Severity, Verdict,
};

// Values of `class_uid`.
pub const DETECTION_FINDING: u32 = 2004;
pub const ENTITY_MANAGEMENT: u32 = 3004;
pub const NETWORK_ACTIVITY: u32 = 4001;
pub const HTTP_ACTIVITY: u32 = 4002;
pub const APPLICATION_LIFECYCLE: u32 = 6002;
pub const APPLICATION_ERROR: u32 = 6008;

// Values of `action_id`.
pub const ALLOWED: u8 = 1;
pub const DENIED: u8 = 2;
pub const OBSERVED: u8 = 3;

// Values of `status_id`.
pub const SUCCESS: u8 = 1;
pub const FAILURE: u8 = 2;

/// The methods that HTTP Activity knows, in the order of their `activity_id`, from 1.
const METHODS: [&str; 9] =
    ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "POST", "PUT", "TRACE", "PATCH"];
const OTHER_ACTIVITY: u32 = 99;

/// Writes the lines of one log.
#[derive(Debug)]
pub struct Encoder {
    metadata: Metadata,
    sandbox: Option<Sandbox>,
}

/// An event's class, activity and severity.
struct Kind(u32, u32, Severity);

impl Encoder {
    pub fn new(sandbox: Option<&Sandbox>) -> Self {
        let metadata = without_nulls(json!({
            "version": "1.8.0",
            "product": { "name": "Keyfence", "version": env!("CARGO_PKG_VERSION") },
            "profiles": ["host", "security_control"],
            "log_name": sandbox.map(|sandbox| &sandbox.name),
            "correlation_uid": sandbox.map(|sandbox| &sandbox.id),
            "tenant_uid": sandbox.map(|sandbox| sandbox.owner.to_string()),
        }));
        Self { metadata: Metadata::new(&metadata), sandbox: sandbox.cloned() }
    }

    pub fn event(&self, time: Timestamp, event: &Event, lines: &mut Vec<u8>) {
        match event {
            Event::Connection(event) => self.write(time, connection(event), lines),
            Event::Request(event) => self.write(time, request(event), lines),
            Event::Finding(event) => self.write(time, finding(time, event), lines),
            Event::Change(event) => self.write(time, change(event), lines),
            Event::Refresh(event) => self.write(time, refresh(event), lines),
            Event::Lifecycle(event) => {
                self.write(time, lifecycle(*event, self.sandbox.as_ref()), lines);
            }
        }
    }

    /// A note of events that were never written.
    pub fn losses(&self, time: Timestamp, losses: Losses, lines: &mut Vec<u8>) {
        let causes: Vec<_> = losses.causes().map(|(cause, n)| format!("{cause}: {n}")).collect();
        let attributes = json!({
            "status_code": "events_lost",
            "message": format!("events lost: {} ({})", losses.total(), causes.join(", ")),
            "unmapped": { "lost": losses.total() },
        });
        self.write(time, (Kind(APPLICATION_ERROR, 1, Severity::Medium), attributes), lines);
    }

    /// A note to a reader that rotation has overtaken.
    pub fn gap(&self, time: Timestamp, lines: &mut Vec<u8>) {
        let attributes = json!({
            "status_code": "events_skipped",
            "message": "some events were rotated away before they could be read",
        });
        self.write(time, (Kind(APPLICATION_ERROR, 1, Severity::Low), attributes), lines);
    }

    fn write(&self, time: Timestamp, event: (Kind, impl Serialize), lines: &mut Vec<u8>) {
        let (Kind(class_uid, activity_id, severity), attributes) = event;
        let line = Line {
            time: time.as_millisecond(),
            category_uid: class_uid / 1000,
            class_uid,
            activity_id,
            type_uid: class_uid * 100 + activity_id,
            severity_id: severity as u8,
            attributes,
            metadata: &self.metadata,
        };
        let start = lines.len();
        match serde_json::to_writer(&mut *lines, &line) {
            Ok(()) => lines.push(b'\n'),
            Err(error) => {
                lines.truncate(start);
                tracing::error!(%error, class_uid, "cannot encode an audit event");
            }
        }
    }
}

fn connection(event: &Connection) -> (Kind, Traffic<'_>) {
    let activity = match event.decision.verdict {
        Verdict::Allowed | Verdict::Audited => 1, // Open
        Verdict::Failed => 4,                     // Fail
        Verdict::Denied => 5,                     // Refuse
    };
    let (severity, traffic) =
        traffic(event.caller.as_deref(), &event.host, event.port, &event.decision);
    (Kind(NETWORK_ACTIVITY, activity, severity), traffic)
}

fn request(event: &Request) -> (Kind, Traffic<'_>) {
    let (severity, mut traffic) =
        traffic(Some(&event.caller), &event.host, event.port, &event.decision);
    let known = (1..).zip(METHODS).find(|(_, method)| *method == event.method);
    let url = Url { scheme: if event.tls { "https" } else { "http" }, path: &event.path };
    traffic.http_request = Some(HttpRequest { http_method: known.map(|(_, method)| method), url });
    traffic.http_response =
        event.status.map(|code| HttpResponse { code, latency: event.latency.as_millis() });
    traffic.unmapped.http_method = known.is_none().then_some(&event.method);
    traffic.unmapped.injected = &event.injected;
    (Kind(HTTP_ACTIVITY, known.map_or(OTHER_ACTIVITY, |(id, _)| id), severity), traffic)
}

fn traffic<'a>(
    caller: Option<&'a Caller>,
    host: &'a str,
    port: u16,
    decision: &'a Decision,
) -> (Severity, Traffic<'a>) {
    // The dispositions are Allowed, Blocked, Logged and Error.
    let (severity, action_id, disposition_id, status_id) = match decision.verdict {
        Verdict::Allowed => (Severity::Informational, ALLOWED, 1, SUCCESS),
        Verdict::Denied => (Severity::Medium, DENIED, 2, FAILURE),
        Verdict::Audited => (Severity::Medium, OBSERVED, 17, SUCCESS),
        Verdict::Failed => (Severity::Low, ALLOWED, 27, FAILURE),
    };
    let host = if host.parse::<IpAddr>().is_ok() { Host::Ip(host) } else { Host::Hostname(host) };
    let traffic = Traffic {
        action_id,
        disposition_id,
        status_id,
        status_code: decision.code,
        message: decision.reason.as_deref(),
        actor: caller.map(|Caller { binary, pid, ancestors }| Actor {
            process: Process { pid: *pid, path: binary, ancestry: ancestors },
        }),
        dst_endpoint: Endpoint { host, port },
        firewall_rule: decision.entry.as_deref().map(|name| Named { name }),
        policy: decision.layer.as_deref().map(|name| Named { name }),
        http_request: None,
        http_response: None,
        unmapped: Unmapped { remedy: decision.remedy.as_deref(), ..Unmapped::default() },
    };
    (severity, traffic)
}

fn finding(time: Timestamp, event: &Finding) -> (Kind, Value) {
    let attributes = without_nulls(json!({
        "message": event.message,
        "finding_info": {
            "uid": format!("{}-{}", event.code, time.as_nanosecond()),
            "title": event.code,
        },
        "unmapped": event.example.as_ref().map(|example| json!({ "example": example })),
    }));
    (Kind(DETECTION_FINDING, 1, event.severity), attributes)
}

fn change(event: &Change) -> (Kind, Value) {
    let (activity, done) = match event.action {
        Action::Create => (1, "created"),
        Action::Update => (3, "updated"),
        Action::Delete => (4, "deleted"),
        Action::Attach => (6, "attached"), // Enroll
        Action::Detach => (7, "detached"), // Unenroll
    };
    let Change { by, kind, name, detail, .. } = event;
    let detail = detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
    let attributes = json!({
        "status_id": SUCCESS,
        "message": format!("{kind} '{name}' {done} by uid {by}{detail}"),
        "entity": { "type": kind, "name": name },
        "actor": { "user": { "uid": by.to_string() } },
    });
    (Kind(ENTITY_MANAGEMENT, activity, Severity::Informational), attributes)
}

fn refresh(event: &Refresh) -> (Kind, Value) {
    let (severity, status, outcome) = match &event.outcome {
        Ok(None) => (Severity::Informational, SUCCESS, "refreshed".into()),
        Ok(Some(expiry)) => {
            (Severity::Informational, SUCCESS, format!("refreshed, expires {expiry:.0}"))
        }
        Err(reason) => (Severity::Medium, FAILURE, format!("not refreshed: {reason}")),
    };
    let name = format!("{}/{}", event.provider, event.credential);
    let expiry = event.outcome.as_ref().ok().copied().flatten();
    let attributes = without_nulls(json!({
        "status_id": status,
        "message": format!("credential '{name}' {outcome}"),
        "entity": { "type": "credential", "name": name, "user": { "uid": event.owner.to_string() } },
        "unmapped": expiry.map(|expiry| json!({ "expiration_time": expiry.as_millisecond() })),
    }));
    (Kind(ENTITY_MANAGEMENT, 3, severity), attributes)
}

fn lifecycle(event: Lifecycle, sandbox: Option<&Sandbox>) -> (Kind, Value) {
    let (activity, done, exit_code) = match event {
        Lifecycle::Started => (3, "started", None),
        Lifecycle::Stopped { exit_code } => (4, "stopped", exit_code),
        Lifecycle::Adopted => (5, "adopted by a new agent", None), // Restart
    };
    let (subject, app) = match sandbox {
        Some(Sandbox { id, name, .. }) => {
            (format!("sandbox '{name}'"), json!({ "name": name, "uid": id }))
        }
        None => ("agent".into(), json!({ "name": "Keyfence" })),
    };
    let how = exit_code.map(|code| format!(" with exit code {code}")).unwrap_or_default();
    let attributes = without_nulls(json!({
        "status_code": exit_code.map(|code| code.to_string()),
        "message": format!("{subject} {done}{how}"),
        "app": app,
    }));
    (Kind(APPLICATION_LIFECYCLE, activity, Severity::Informational), attributes)
}

/// The schema has no null: an attribute without a value is left out.
fn without_nulls(mut object: Value) -> Value {
    if let Some(attributes) = object.as_object_mut() {
        attributes.retain(|_, value| !value.is_null());
    }
    object
}
