//! Reads from a machine's console whether its tests passed. Silence is a failure.

use anyhow::{Result, bail};

#[derive(Default)]
pub struct Verdict {
    passed: u32,
    exit_status: Option<u8>,
}

impl Verdict {
    pub fn read(&mut self, line: &str) {
        if let Some(status) = line.strip_prefix("keyfence-vm: exit status ") {
            self.exit_status = status.parse().ok();
        } else if let Some(counts) = line.strip_prefix("test result: ok. ") {
            self.passed = counts.split(' ').next().and_then(|n| n.parse().ok()).unwrap_or(0);
        }
    }

    pub fn conclude(self) -> Result<()> {
        match self.exit_status {
            None => bail!("the machine stopped without a verdict"),
            Some(0) if self.passed == 0 => bail!("the machine ran no test"),
            Some(0) => Ok(()),
            Some(status) => bail!("the tests failed with exit status {status}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn conclude(console: &[&str]) -> Result<(), String> {
        let mut verdict = Verdict::default();
        console.iter().for_each(|line| verdict.read(line));
        verdict.conclude().map_err(|error| error.to_string())
    }

    #[test]
    fn passed_tests_and_a_clean_exit_pass() {
        let console = ["test result: ok. 12 passed; 0 failed", "keyfence-vm: exit status 0"];
        assert_eq!(conclude(&console), Ok(()));
    }

    #[test]
    fn a_machine_that_dies_after_its_tests_has_failed() {
        let console = ["test result: ok. 12 passed; 0 failed", "Kernel panic"];
        assert_eq!(conclude(&console).unwrap_err(), "the machine stopped without a verdict");
    }

    #[test]
    fn a_machine_that_ran_no_test_has_failed() {
        let console = ["test result: ok. 0 passed; 0 failed", "keyfence-vm: exit status 0"];
        assert_eq!(conclude(&console).unwrap_err(), "the machine ran no test");
    }

    #[test]
    fn a_failing_exit_status_outweighs_a_passing_summary() {
        let console = ["test result: ok. 1 passed; 0 failed", "keyfence-vm: exit status 101"];
        assert_eq!(conclude(&console).unwrap_err(), "the tests failed with exit status 101");
    }
}
