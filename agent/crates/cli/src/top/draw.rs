//! Draws `top`. Whatever came from a sandbox is escaped first.

use keyfence_api::Suggestion;
use keyfence_audit::escape;
use keyfence_provider::Health;
use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::{Style, Stylize},
    text::Line,
    widgets::{Block, List, ListState, Paragraph, Wrap},
};

use super::model::Model;

const KEYS: &str = "tab: sandbox   up/down: draft   a: approve   r: reject   q: quit";

pub fn draw(frame: &mut Frame, model: &Model) {
    let rows = [
        Constraint::Length(7),
        Constraint::Fill(1),
        Constraint::Length(6),
        Constraint::Length(4),
        Constraint::Length(2),
    ];
    let [top, events, drafts, chosen, footer] = Layout::vertical(rows).areas(frame.area());
    let [sandboxes, credentials] = Layout::horizontal([Constraint::Fill(1); 2]).areas(top);

    let lines = model.sandboxes.iter().map(|sandbox| {
        format!("{}  rev {}  {}", sandbox.name, sandbox.revision, sandbox.attached().join(","))
    });
    let selected =
        model.sandboxes.iter().position(|sandbox| Some(&sandbox.id) == model.sandbox.as_ref());
    list(frame, sandboxes, "Sandboxes", lines.map(text), selected);

    let lines = model.credentials.iter().map(|status| {
        let left = status.expires_at.map(|expiry| {
            format!("{} min left", expiry.duration_since(status.as_of).as_mins().max(0))
        });
        let line = text(format!(
            "{}/{}  {}  {}",
            status.provider,
            status.credential,
            status.status,
            left.unwrap_or_default()
        ));
        if status.status == Health::Healthy { line } else { line.red() }
    });
    list(frame, credentials, "Credentials", lines, None);

    let newest = model.events.iter().rev().take(events.height.saturating_sub(2).into()).rev();
    let lines = newest.map(|(_, event)| {
        // Without the date, which is the same on every line.
        let line = Line::from(event.split_once('T').map_or(event.as_str(), |(_, rest)| rest));
        if event.split(' ').nth(1) == Some("DENIED") { line.red() } else { line }
    });
    list(frame, events, "Decisions", lines, None);

    let selected = model
        .drafts
        .iter()
        .position(|suggestion| Some(&suggestion.draft.id) == model.draft.as_ref());
    list(frame, drafts, "Drafts", model.drafts.iter().map(describe), selected);
    // The list may cut a line short, and nobody should approve what they cannot see.
    let whole =
        selected.and_then(|index| model.drafts.get(index)).map(describe).unwrap_or_default();
    frame.render_widget(Paragraph::new(whole).wrap(Wrap { trim: false }), chosen);
    frame.render_widget(
        Paragraph::new(vec![text(model.message.clone()), Line::from(KEYS).dim()]),
        footer,
    );
}

fn describe(Suggestion { draft, profile }: &Suggestion) -> Line<'static> {
    let instead = profile
        .as_ref()
        .map(|profile| format!("  (or attach provider {profile})"))
        .unwrap_or_default();
    text(format!("{}  x{}  {draft}{instead}", draft.id, draft.count))
}

fn text(text: String) -> Line<'static> {
    Line::from(escape(&text).into_owned())
}

fn list<'a>(
    frame: &mut Frame,
    area: Rect,
    title: &str,
    lines: impl Iterator<Item = Line<'a>>,
    selected: Option<usize>,
) {
    let list = List::new(lines)
        .block(Block::bordered().title(title))
        .highlight_style(Style::new().reversed());
    frame.render_stateful_widget(list, area, &mut ListState::default().with_selected(selected));
}
