//! Completions, the manual page and `--help`.

use keyfence_tests::{Command, keyfence};

#[test]
fn completions_offer_commands_and_flags() {
    let script = keyfence(["completions", "bash"]).run().success().stdout;
    let ask = "COMP_WORDS=(keyfence sandbox create --lea); COMP_CWORD=3
        _keyfence keyfence --lea create; echo ${COMPREPLY[@]}";
    assert_eq!(Command::new("bash").stdin(script + ask).run().success().stdout, "--learn\n");
    for shell in ["zsh", "fish"] {
        keyfence(["completions", shell]).run().success().stdout_has("chunk-id");
    }
}

#[test]
fn the_manual_and_help_have_examples_and_no_colour_in_a_pipe() {
    let page = keyfence(["man"]).run().success().stdout_has(".TH keyfence 1").never_shows("\x1b");
    for command in ["sandbox create", "sandbox upload", "rule approve", "policy prove", "logs"] {
        page.clone().stdout_has(&format!("keyfence {command}"));
        let help = keyfence(command.split(' ')).arg("--help").env("TERM", "xterm").run();
        help.success().stdout_has("Example").never_shows("\x1b");
    }
}
