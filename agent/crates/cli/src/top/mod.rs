//! `keyfence top`: a live view of sandboxes, their decisions, drafts and waiting requests, and
//! credentials.

mod draw;
mod model;
mod requests;

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use keyfence_api::Term;
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyCode, KeyModifiers},
};

use self::{model::Model, requests::A_WHILE};
use super::client::Client;

const REFRESH: Duration = Duration::from_millis(500);

pub fn run(client: &Client) -> Result<()> {
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "top needs a terminal; see `keyfence logs --follow`"
    );
    client.get::<keyfence_api::Status>("/status")?;
    let outcome = watch(&mut ratatui::try_init()?, Model::new(client.clone().never_starting()));
    ratatui::restore();
    outcome
}

fn watch(terminal: &mut DefaultTerminal, mut model: Model) -> Result<()> {
    let mut due = Instant::now();
    loop {
        if Instant::now() >= due {
            model.refresh();
            due = Instant::now() + REFRESH;
        }
        terminal.draw(|frame| draw::draw(frame, &mut model))?;
        if !event::poll(due.saturating_duration_since(Instant::now()))? {
            continue;
        }
        let Event::Key(key) = event::read()? else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
            // A request covers the drafts, so their keys do nothing meanwhile.
            code if !model.requests.all.is_empty() => match code {
                KeyCode::Char('o') => model.answer(Some(Term::Once)),
                KeyCode::Char('f') => model.answer(Some(A_WHILE)),
                KeyCode::Char('A') => model.answer(Some(Term::Always)),
                KeyCode::Char('d') => model.answer(None),
                KeyCode::Tab => model.requests.choose_next(),
                KeyCode::Down | KeyCode::Char('j') => model.requests.row += 1,
                KeyCode::Up | KeyCode::Char('k') => {
                    model.requests.row = model.requests.row.saturating_sub(1)
                }
                _ => continue,
            },
            KeyCode::Tab | KeyCode::Right => model.move_sandbox(1),
            KeyCode::BackTab | KeyCode::Left => model.move_sandbox(-1),
            KeyCode::Down | KeyCode::Char('j') => model.move_draft(1),
            KeyCode::Up | KeyCode::Char('k') => model.move_draft(-1),
            KeyCode::Char('a') => model.decide(true),
            KeyCode::Char('r') => model.decide(false),
            _ => continue,
        }
        due = Instant::now();
    }
}
