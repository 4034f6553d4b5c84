//! One Python process in a sandbox, which keeps its connections open between a test's steps.

use keyfence_tests::{Agent, Running};

use crate::support::Scene;

pub struct Console(Running);

impl Console {
    pub fn start(agent: &Agent, sandbox: &str) -> Self {
        Self(agent.python(sandbox, include_str!("console.py")).spawn())
    }

    /// The value of an expression over the names in `console.py`.
    #[track_caller]
    pub fn eval(&mut self, expression: &str) -> String {
        self.0.write(format!("{expression}\n"));
        self.0.read_line()
    }
}
