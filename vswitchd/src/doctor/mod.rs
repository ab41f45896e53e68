//! `vswitchd doctor`: what on this host stands in the switch's way, and what to do about it.
//!
//! `facts` reads; the other modules judge what it has read.

mod cores;
mod devices;
mod facts;
mod finding;
mod kernel;
mod offload;
mod process;
mod switch;
#[cfg(test)]
mod tests;

use clap::Parser;
use views::text::{counted, printable};

use facts::Facts;
use finding::{Finding, Grade};

const WARNED: i32 = 2;
const FAILED: i32 = 3;

/// Checks the kernel, capabilities, offload, locked memory, devices, cores and the running switch,
/// and changes nothing.
/// Exits with 2 after a warning, and with 3 after a failure.
#[derive(Parser)]
#[command(name = "doctor", bin_name = "vswitchd doctor")]
struct Options {
    /// The database to take ports and cores from, instead of db.sock in the run folder
    #[arg(long, value_name = "unix:FILE|tcp:HOST")]
    db: Option<String>,
    /// Check only these devices
    devices: Vec<String>,
}

/// Does not return if the command line asks for the doctor.
pub fn run_if_asked() {
    if std::env::args_os().nth(1).is_none_or(|word| word != "doctor") {
        return;
    }
    let options = Options::try_parse_from(std::env::args_os().skip(1));
    let options = options.unwrap_or_else(|error| runtime::exit_with_usage(error));
    let facts = Facts::read(options.db.as_deref(), &options.devices);
    let (text, status) = report(&facts.unwrap_or_else(|error| runtime::fatal(printable(&error))));
    runtime::print(&text);
    std::process::exit(status);
}

fn report(facts: &Facts) -> (String, i32) {
    let whose =
        facts.daemon.map_or("this process".to_owned(), |pid| format!("the daemon, pid {pid}"));
    let devices = devices::judge(facts);
    let switch = switch::judge(facts, &devices);
    let sections = [
        (format!("Kernel {}", facts.release), kernel::judge(facts)),
        (format!("Capabilities of {whose}"), process::judge_capabilities(facts)),
        ("Kernel offload".to_owned(), vec![offload::judge(facts)]),
        ("Locked memory".to_owned(), vec![process::judge_locked_memory(facts)]),
        ("Devices".to_owned(), devices),
        ("Cores".to_owned(), cores::judge(facts)),
        ("The running switch".to_owned(), switch),
    ];
    let mut text = String::new();
    if let Some(why) = &facts.unconfigured {
        text += &format!("Judging by the default settings: {}.\n\n", printable(why));
    }
    for (title, findings) in sections.iter().filter(|(_, findings)| !findings.is_empty()) {
        text += &format!("{title}\n");
        for Finding { grade, text: finding, remedy } in findings {
            let grade = ["ok", "note", "WARN", "FAIL"][*grade as usize];
            text += &format!("  {grade:4}  {}\n", printable(finding));
            text.extend(remedy.iter().map(|it| format!("        remedy: {}\n", printable(it))));
        }
        text += "\n";
    }
    let [failures, warnings] = [Grade::Fail, Grade::Warn].map(|grade| {
        sections.iter().flat_map(|it| &it.1).filter(|it| it.grade == grade).count() as u64
    });
    text += &format!("{}, {}\n", counted(failures, "failure"), counted(warnings, "warning"));
    let status = match (failures, warnings) {
        (0, 0) => 0,
        (0, _) => WARNED,
        _ => FAILED,
    };
    (text, status)
}
