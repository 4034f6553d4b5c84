//! `keyfence top`: a live view of sandboxes, their decisions and drafts, and credentials.

mod draw;
mod model;

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyCode, KeyModifiers},
};

use self::model::Model;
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
        terminal.draw(|frame| draw::draw(frame, &model))?;
        if !event::poll(due.saturating_duration_since(Instant::now()))? {
            continue;
        }
        let Event::Key(key) = event::read()? else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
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
