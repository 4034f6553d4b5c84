//! A real terminal: tmux on a private socket, with a shell on the host in it.

use std::thread;

use keyfence_tests::{Agent, Command, eventually};

pub struct Tmux(Command);

impl Tmux {
    /// The shell finds `keyfence` and this agent, and its prompt is `host>`.
    pub fn start(agent: &Agent) -> Self {
        Self::start_from(agent, agent.on_host("tmux"))
    }

    /// The same with a `tmux` command that has variables of its own.
    pub fn start_from(agent: &Agent, tmux: Command) -> Self {
        let socket = agent.account().home().join("tmux");
        let tmux = Self(tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(socket));
        let shell = ["env", "PS1=host> ", "HISTFILE=", "LANG=C.UTF-8", "bash", "--norc"];
        tmux.run(&[&["new-session", "-d", "-x", "160", "-y", "40"], &shell[..]].concat());
        tmux.prompts("host>");
        tmux
    }

    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        self.0.clone().args(arguments).run().success().stdout
    }

    /// Types a line.
    pub fn enter(&self, line: &str) {
        self.run(&["send-keys", "-l", &format!("{line}\r")]);
    }

    /// Presses a key, by tmux's name for it.
    pub fn press(&self, key: &str) {
        self.run(&["send-keys", key]);
    }

    pub fn screen(&self) -> String {
        self.run(&["capture-pane", "-p"])
    }

    /// Waits until `text` is on the screen.
    #[track_caller]
    pub fn shows(&self, text: &str) {
        eventually(&format!("the screen shows {text:?}"), || self.screen().contains(text));
    }

    /// Waits until the last line is this prompt alone.
    #[track_caller]
    pub fn prompts(&self, prompt: &str) {
        let is_last = || self.screen().trim_end().lines().last().map(str::trim) == Some(prompt);
        eventually(&format!("the prompt is {prompt:?}"), is_last);
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!(
                "--- the screen\n{}",
                self.0.clone().args(["capture-pane", "-p"]).run().stdout
            );
        }
        self.0.clone().arg("kill-server").run();
    }
}
