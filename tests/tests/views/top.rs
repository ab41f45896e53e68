use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;
use system_tests::{Run, Switch, have, program, wait_for};

use super::{add_odd_port, add_rules, assert_has, send};

const SHOWN_NAME: &str = r#"a"]}\\n\u{1b}[2J&lt;"#;

fn switch() -> Switch {
    let switch = Switch::dummy(2);
    add_odd_port(&switch);
    add_rules(&switch, &["udp,tp_dst=1,actions=2", "udp,tp_dst=2,actions=drop", "tcp,actions=1"]);
    switch
}

/// Runs `watch` while packets are forwarded and dropped.
fn under_traffic(switch: &Switch, watch: impl FnOnce() + Send) {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            watch();
            is_done.store(true, Relaxed);
        });
        while !is_done.load(Relaxed) && !watcher.is_finished() {
            send(switch, "p1", 1, 9);
            send(switch, "p1", 2, 1);
        }
    });
}

#[test]
fn a_pipe_gets_one_interval_as_text_or_json() {
    let switch = switch();
    under_traffic(&switch, || {
        wait_for("an interval with both kinds of packet", || {
            let top: Value =
                serde_json::from_str(&switch.appctl("--format json top --interval=0.2")).unwrap();
            let (rule, port, drop) = (&top["rules"][0], &top["ports"][0], &top["drops"][0]);
            let rate = |value: &Value| value.as_f64().unwrap_or(0.0);
            let lookups = ["emc", "smc", "megaflow"].map(|level| rate(&top["threads"][0][level]));
            rule["rule"] == "udp,tp_dst=1 actions=output:2"
                && top["rules"].as_array().unwrap().len() == 2
                && (rate(&rule["bits"]) / rate(&rule["packets"])).round() == 800.0
                && port["name"] == "p1"
                && (rate(&port["rx"]["bits"]) / rate(&port["rx"]["packets"])).round() == 800.0
                && drop["reason"] == "rule"
                && rate(&drop["packets"]) > 0.0
                && lookups.iter().sum::<f64>() > 0.0
        });
    });
    wait_for("the rates to fall", || switch.appctl("top --interval=0.1").contains("no rule has"));
    let text = switch.appctl("top --interval=0.1");
    assert_has(&text, &["1 bridge, 4 ports, 3 rules", SHOWN_NAME, "the matching rule sends"]);
    assert!(!text.contains('\x1b'));
    assert!(!switch.appctl("top --interval=0.1 --rows=1").contains("p2"));
    for bad in ["--interval=nan", "--interval=0", "--rows=0", "now"] {
        assert_has(&switch.command(&format!("appctl top {bad}")).fail(), &[bad]);
    }
}

/// A terminal that runs `appctl`, and then tells how that ended.
struct Window(String);

impl Window {
    fn open(switch: &Switch, name: &str, arguments: &str) -> Self {
        let script = format!(
            "before=$(stty -g); sh -c 'echo $$ >{name}.pid; exec {} {arguments}'; status=$?
             [ $before = $(stty -g) ] && echo restored after $status; exec sleep 600",
            program("appctl").display()
        );
        let socket = switch.path(name).display().to_string();
        let line = format!("tmux -u -f /dev/null -S {socket} new-session -d -x 80 -y 24 sh -c");
        switch.command(&line).arg(script).succeed();
        Self(socket)
    }

    fn tmux(&self, line: &str) -> String {
        let mut command = std::process::Command::new("tmux");
        command.args(["-S", &self.0]).args(line.split(' ')).outcome().stdout
    }

    #[track_caller]
    fn await_text(&self, parts: &[&str]) {
        wait_for(&format!("{parts:?} on the screen"), || {
            let screen = self.tmux("capture-pane -p -J");
            parts.iter().all(|part| screen.contains(part))
        });
    }

    #[track_caller]
    fn await_end(&self, status: &str, message: &str) {
        self.await_text(&[message, &format!("restored after {status}")]);
        assert_eq!(self.tmux("display -p #{alternate_on}#{cursor_flag}#{wrap_flag}"), "011\n");
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.tmux("kill-server");
    }
}

#[test]
fn a_terminal_gets_a_live_view_that_follows_its_size() {
    if !have(&["tmux"]) {
        return;
    }
    let switch = switch();
    let window = Window::open(&switch, "live", "top --interval=0.2");
    under_traffic(&switch, || {
        window.await_text(&["q quits", "EMC", "tp_dst=1 actions=output:2", r#"a"]}\\n\u{1b}"#]);
    });
    window.tmux("resize-window -x 12 -y 3");
    window.await_text(&["1 bridge, 4~", "core "]);
    window.tmux("resize-window -x 200 -y 50");
    wait_for("two columns", || {
        let screen = window.tmux("capture-pane -p");
        screen.lines().any(|line| line.contains("THREAD") && line.contains("DROPS"))
    });
    window.tmux("send-keys q");
    window.await_end("0", "");
}

#[test]
fn the_terminal_is_restored_however_the_view_ends() {
    if !have(&["tmux"]) {
        return;
    }
    let mut switch = Switch::dummy(0);
    let [key, signal, exit] = ["key", "signal", "exit"].map(|it| Window::open(&switch, it, "top"));
    let refused = Window::open(&switch, "refused", "top --rows=many");
    let timed = Window::open(&switch, "timed", "--timeout=3 top");
    let once = Window::open(&switch, "once", "top --once");
    [&key, &signal, &exit].iter().for_each(|window| window.await_text(&["q quits"]));
    key.tmux("send-keys C-c");
    key.await_end("0", "");
    let pid = fs::read_to_string(switch.path("signal.pid")).unwrap();
    switch.command("sh -c").arg(format!("kill {pid}")).succeed();
    signal.await_end("0", "");
    refused.await_end("2", "--rows=many: not a number");
    once.await_end("0", "nothing has been dropped");
    timed.await_end("", "appctl: ");
    switch.exit("");
    exit.await_end("", "the daemon ");
}
