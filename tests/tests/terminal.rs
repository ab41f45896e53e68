//! What the clients print when a terminal is there to obey it.

use std::process::Stdio;

use system_tests::{Run, Switch, have};

use crate::manual;

const NAME: &str = "z\x1b[31m\x07";
const SHOWN: &str = r"z\u{1b}[31m\u{7}";

/// Both outputs of a shell's `line`, in which `$NAME` is [`NAME`].
fn output(switch: &Switch, shell: &str, line: &str) -> String {
    let mut command = switch.command(shell);
    command.arg(line).arg("/dev/null").stdin(Stdio::null());
    command.env("PATH", manual::search_path()).env("SHELL", "/bin/sh").env("NAME", NAME);
    let outcome = command.outcome();
    outcome.stdout + &outcome.stderr
}

fn on_terminal(switch: &Switch, line: &str) -> String {
    output(switch, "script -qc", line).replace("\r\n", "\n")
}

#[test]
fn a_name_is_escaped_on_a_terminal_and_kept_in_a_pipe() {
    if !have(&["script"]) {
        return;
    }
    let switch = Switch::dummy(0);
    switch
        .vsctl(&format!("add-port br0 {NAME} -- set Interface {NAME} type=dummy ofport_request=9"));
    switch.ofctl("add-flow br0 actions=9");
    for line in [
        "vsctl list-ports br0",
        "vsctl del-br \"$NAME\"",
        "vsctl --may-exist add-port br0 \"x$NAME\" -- set Interface \"x$NAME\" type=bogus; \
         vsctl del-port \"x$NAME\"",
        "ofctl --names dump-flows br0",
        "ofctl dump-ports br0 \"x$NAME\"",
        "appctl dpif/show",
        "appctl drops/show \"x$NAME\"",
    ] {
        let (shown, piped) = (on_terminal(&switch, line), output(&switch, "sh -c", line));
        assert!(shown.contains(SHOWN) && !shown.contains(['\x1b', '\x07']), "{line}: {shown:?}");
        assert!(piped.contains(NAME), "{line}: {piped:?}");
    }
    let coloured = on_terminal(&switch, "ofctl --color=always --names dump-flows br0");
    assert!(coloured.contains("\x1b[01;31m\x1b[Kactions="), "{coloured:?}");
    assert!(!coloured.contains("z\x1b[31m") && !coloured.contains('\x07'), "{coloured:?}");
}

#[test]
fn a_capture_file_is_not_written_to_a_terminal() {
    if have(&["script"]) {
        let shown = on_terminal(&Switch::stopped(), "ofctl --pcap compose-packet udp");
        assert_eq!(shown, "ofctl: pcap is not for a terminal; redirect it to a file or a pipe\n");
    }
}
