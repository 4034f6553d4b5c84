//! A request that waits, for a person to judge.

use keyfence_api::WaitingRequest;
use keyfence_audit::escape;
use keyfence_policy::{Destination, ask::Shown};

/// All of it, escaped. Each line starts with a label or a bar of ours, so the sandbox's text cannot
/// pass for another line.
pub fn waiting(request: &WaitingRequest) -> Vec<String> {
    let WaitingRequest { id, sandbox, shown, clients, lasting, .. } = request;
    let Shown { binary, method, path, credentials, calls, headers, body, reason, .. } = shown;
    let scheme = if shown.tls { "https" } else { "http" };
    let destination = Destination::new(&shown.host, shown.port);
    let credentials = if credentials.is_empty() { "none".into() } else { credentials.join(", ") };
    let waiting = match clients {
        0 => "its client has left, and your answer holds for a retry".to_owned(),
        1 => "1 client waits".to_owned(),
        _ => format!("{clients} clients wait"),
    };
    let field = |label: &str, value: &str| format!("  {label:<11}{value}");
    let mut lines = vec![
        format!("{id}  in sandbox {sandbox}: {waiting}"),
        field("Binary", binary),
        field("Credential", &credentials),
        field("Request", &format!("{method} {scheme}://{destination}{path}")),
    ];
    lines.extend(calls.iter().map(|call| field("Means", call)));
    lines.push(field("Why", reason));
    lines.extend(lasting.iter().map(|rule| field("If longer", &format!("allows {rule}"))));
    lines.extend(body.split_terminator('\n').map(|line| field("Body     |", line)));
    lines.extend(headers.iter().map(|(name, value)| field("Header", &format!("{name}: {value}"))));
    lines.iter().map(|line| escape(line).into_owned()).collect()
}
