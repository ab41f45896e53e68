//! Runs the `sh` and `console` blocks of the README and the manual.
//!
//! `docs/internals/contributing.md` tells what a page can count on, and how it asks for more.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs, thread};

use system_tests::{Namespace, Run, Switch, have, program};

/// A block is left out if one of its commands starts so: it builds, measures, or needs the real host.
const LEFT_OUT: [&str; 9] = [
    "cargo ",
    "scripts/",
    "sudo ",
    "apt ",
    "apt-get ",
    "systemctl ",
    "driverctl ",
    "qemu-",
    "ovn-",
];
/// The first two need the host's own folders and users. `capture.rs` runs the third, with traffic.
const PAGES_LEFT_OUT: [&str; 3] = ["daemon.md", "security.md", "troubleshooting.md"];
/// Whatever a page starts ends with its shell.
const SHELL: &str = "timeout -s KILL 120 unshare --mount-proc --pid --kill-child bash page.sh";
/// Files stay in memory, since syncing a new database to a busy disk takes seconds.
const HOST: &str = "set -e -o pipefail
results=$PWD
mount -t tmpfs tmpfs /run
cd /run
export OVS_RUNDIR=/run OVS_DBDIR=/run OVS_LOGDIR=/run TMPDIR=/run
for n in 0 1; do ip link add name eth$n up type veth peer name wire$n; ip link set wire$n up; done
";

/// A command, and what the page says that it prints.
pub struct Step {
    pub command: String,
    shown: String,
}

impl Step {
    fn new(command: &str) -> Self {
        Self { command: command.to_owned(), shown: String::new() }
    }

    fn is_unfinished(&self) -> bool {
        let first_line = self.command.lines().next().unwrap_or_default();
        let is_open = |start, end| first_line.ends_with(start) && !self.command.ends_with(end);
        self.command.ends_with('\\') || is_open("<<'EOF'", "\nEOF") || is_open("; do", "\ndone")
    }

    /// Times differ, and `...` stands for what a page cuts out.
    pub fn agrees_with(&self, printed: &str) -> bool {
        let is_time =
            |word: &&str| word.len() >= 10 && word.bytes().all(|it| b"0123456789:.-".contains(&it));
        let is_address = |word: &&str| word.matches('.').count() == 3;
        let words = |text: &str| {
            let kept = text.split_whitespace().filter(|it| !is_time(it) || is_address(it));
            Vec::from_iter(kept).join(" ")
        };
        let printed = words(printed);
        let mut parts = self.shown.split("...");
        parts.try_fold(&*printed, |rest, part| Some(rest.split_once(&words(part))?.1)).is_some()
    }
}

fn steps_of_block<'a>(lines: impl Iterator<Item = &'a str>, has_prompts: bool) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    for line in lines.filter(|line| !line.is_empty()) {
        if let Some(step) = steps.last_mut().filter(|step| step.is_unfinished()) {
            write!(step.command, "\n{line}").unwrap();
        } else if let Some(command) = line.strip_prefix(if has_prompts { "$ " } else { "" }) {
            steps.push(Step::new(command));
        } else {
            writeln!(steps.last_mut().expect("output before a prompt").shown, "{line}").unwrap();
        }
    }
    steps
}

/// The commands of `page` that can run here, with those of its `given` comments.
pub fn steps(page: &str) -> Vec<Step> {
    let (mut steps, mut lines) = (Vec::new(), page.lines());
    while let Some(line) = lines.next() {
        if let Some(given) = line.strip_prefix("<!-- given: ") {
            steps.push(Step::new(given.strip_suffix("-->").expect("a comment of one line")));
        } else if let "```sh" | "```console" = line {
            let block = lines.by_ref().take_while(|line| *line != "```");
            let block = steps_of_block(block, line == "```console");
            if !block.iter().any(|step| LEFT_OUT.iter().any(|it| step.command.starts_with(it))) {
                steps.extend(block);
            }
        }
    }
    steps
}

/// The search path, with Turnout's programs first.
pub fn search_path() -> String {
    format!("{}:{}", program("vsctl").parent().unwrap().display(), env::var("PATH").unwrap())
}

/// Runs `steps` in one shell on a host of their own, and tells of the first that goes wrong.
fn run(steps: &[Step]) -> Result<(), String> {
    let mut script = HOST.to_owned();
    let page_does = |start| steps.iter().any(|step| step.command.starts_with(start));
    if !page_does("vswitchd --") {
        script += "vswitchd --detach --pidfile --log-file\n";
        script += if page_does("vsctl add-br br0") { "" } else { "vsctl add-br br0\n" };
    }
    for (n, Step { command, .. }) in steps.iter().enumerate() {
        let to = format!("\"$results\"/{n}");
        writeln!(script, "{{ {command}\n}} >{to}.out 2>{to}.err || exit; : >{to}.done").unwrap();
    }
    let folder = Switch::stopped();
    fs::write(folder.path("page.sh"), script).unwrap();
    let shell = || folder.command(SHELL).env("PATH", search_path()).outcome();
    let outcome = Namespace::new().unwrap().enter(shell);

    for (n, step) in steps.iter().enumerate() {
        let read = |ending| fs::read_to_string(folder.path(&format!("{n}.{ending}")));
        let [printed, errors] = ["out", "err"].map(|ending| read(ending).unwrap_or_default());
        // A port that does not open leaves the exit status at 0.
        if read("done").is_err() || errors.contains("vsctl: ") || !step.agrees_with(&printed) {
            return Err(format!("$ {}\n{printed}{errors}{outcome:?}", step.command));
        }
    }
    Ok(())
}

#[test]
fn the_examples_work() {
    let tools = ["curl", "dot", "jq", "ovs-vswitchd", "unshare"];
    if Namespace::new().is_none() || !have(&tools) {
        return;
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let files = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = files.chain([root.join("README.md")]).filter(|path| {
        path.extension().is_some_and(|it| it == "md")
            && !PAGES_LEFT_OUT.iter().any(|name| path.ends_with(name))
    });
    let pages = pages.map(|path| (steps(&fs::read_to_string(&path).unwrap()), path));
    let pages = Vec::from_iter(pages.filter(|(steps, _)| !steps.is_empty()));
    assert!(pages.len() >= 20, "only {} pages have examples", pages.len());
    // A page mostly waits, so several run at once.
    thread::scope(|scope| {
        for share in pages.chunks(pages.len().div_ceil(4)) {
            scope.spawn(move || {
                for (steps, path) in share {
                    run(steps).unwrap_or_else(|failure| panic!("{}:\n{failure}", path.display()));
                }
            });
        }
    });
}

#[test]
fn a_wrong_example_is_noticed() {
    if Namespace::new().is_none() || !have(&["unshare"]) {
        return;
    }
    let console = |text| run(&steps(&format!("```console\n{text}\n```")));
    assert_eq!(console("$ vsctl list-br\nbr0"), Ok(()));
    for wrong in ["$ vsctl list-br\nbr1", "$ vsctl list-bridges | cat", "$ vsctl add-port br0 eth9"]
    {
        assert!(console(wrong).is_err(), "{wrong}");
    }
}
