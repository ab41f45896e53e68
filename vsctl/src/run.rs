//! Runs the commands until they commit, then waits for the switch.

use ovsdb::schema::ROOT;
use ovsdb::{Atom, Uuid};
use runtime::program_name;
use serde_json::{Value, json};

use crate::command::{Command, Context, Output};
use crate::session::{Session, first_error};
use crate::settings::Options;
use crate::store::{self, Commit, Committed, Store};
use crate::symbols::Symbols;
use crate::{Result, Stop, bail};

/// After this many conflicts, a chain that only reads settles for reads made one after another.
const SNAPSHOT_ATTEMPTS: usize = 10;

struct Outcome {
    outputs: Vec<Output>,
    committed: Committed,
    new_interfaces: Vec<Uuid>,
}

pub fn run(options: &Options, commands: &[Command], words: &[String]) -> Result<()> {
    let mut session = Session::new(options)?;
    let mut conflicts = 0;
    let outcome = loop {
        let commit = Commit {
            increment: !options.no_wait && !options.dry_run,
            dry_run: options.dry_run,
            check_reads: commands.len() > 1 && conflicts < SNAPSHOT_ATTEMPTS,
            comment: &|| comment(words),
        };
        match attempt(&mut session, commands, &commit) {
            Ok(Some(outcome)) => break outcome,
            Ok(None) => {}
            Err(Stop::Conflict) => conflicts += 1,
            Err(Stop::Disconnected(error)) => session.recover(&error)?,
            Err(stop) => return Err(stop),
        }
    };
    if outcome.committed.wrote && !options.dry_run {
        tracing::info!("Called as {} {}", program_name(), words.join(" "));
    }
    runtime::print(&render(options, &outcome));
    if let Some(next_cfg) = outcome.committed.next_cfg {
        report_failures(&wait_for_switch(&mut session, next_cfg, &outcome.new_interfaces)?);
    }
    Ok(())
}

/// `None` if a `wait-until` failed and the database has changed since.
fn attempt(
    session: &mut Session,
    commands: &[Command],
    commit: &Commit,
) -> Result<Option<Outcome>> {
    let mut store = Store::new(session);
    let root = match store.all(store::table(ROOT), &[])?.first() {
        Some(&root) => root,
        None => store.insert(ROOT, &[])?,
    };
    let mut context = Context {
        store,
        root,
        symbols: Symbols::default(),
        output: Output::default(),
        new_interfaces: Vec::new(),
    };
    let mut outputs = Vec::new();
    for command in commands {
        match (command.spec.run)(&mut context, command) {
            Ok(()) => outputs.push(std::mem::take(&mut context.output)),
            Err(Stop::Wait) => {
                let tables = context.store.tables_read();
                return session.wait_for_change(&tables).map(|()| None);
            }
            Err(stop) => return Err(stop),
        }
    }
    context.symbols.check()?;
    let committed = context.store.commit(commit)?;
    let new_interfaces = context.new_interfaces.iter().map(|id| committed.real(id.uuid)).collect();
    Ok(Some(Outcome { outputs, committed, new_interfaces }))
}

/// What `ovsdb-tool show-log` will say about the transaction.
fn comment(words: &[String]) -> String {
    let parent =
        std::fs::read_to_string(format!("/proc/{}/comm", std::os::unix::process::parent_id()));
    let invoker =
        parent.map(|name| format!(" (invoked by {})", name.trim_end())).unwrap_or_default();
    format!("ovs-vsctl{invoker}: {} {}", program_name(), words.join(" "))
}

fn render(options: &Options, outcome: &Outcome) -> String {
    let (mut text, mut has_listing) = (String::new(), false);
    for output in &outcome.outputs {
        let lines = match output {
            Output::Text(lines) => lines,
            Output::Created(uuid) => &format!("{}\n", outcome.committed.real(*uuid)),
            Output::Listing(listing) => {
                if std::mem::replace(&mut has_listing, true) && options.style.layout.is_spaced() {
                    text.push('\n');
                }
                text += &listing.render(&options.style);
                continue;
            }
        };
        if options.oneline {
            text += &lines
                .strip_suffix('\n')
                .unwrap_or(lines)
                .replace('\\', "\\\\")
                .replace('\n', "\\n");
            text.push('\n');
        } else {
            text += lines;
        }
    }
    text
}

/// Blocks in the server until `cur_cfg` catches up, and returns the state of `interfaces` then.
fn wait_for_switch(
    session: &mut Session,
    next_cfg: i64,
    interfaces: &[Uuid],
) -> Result<Vec<Value>> {
    let behind = json!([["cur_cfg", "<", next_cfg]]);
    let mut operations = vec![
        json!({"op": "wait", "table": ROOT, "where": behind, "columns": [], "until": "==", "rows": []}),
    ];
    operations.extend(interfaces.iter().map(|&uuid| {
        let this_row = json!([["_uuid", "==", Atom::from(uuid).to_json()]]);
        json!({"op": "select", "table": "Interface", "where": this_row, "columns": ["name", "ofport", "error"]})
    }));
    // The change is made, so a restart of the server is no reason to report failure.
    session.retry = true;
    loop {
        match session.transact(operations.clone()) {
            Err(Stop::Disconnected(error)) => session.recover(&error)?,
            Err(stop) => return Err(stop),
            Ok(results) => match first_error(&results) {
                Some(error) => bail!("transaction error: {error}"),
                None => return Ok(results),
            },
        }
    }
}

fn report_failures(results: &[Value]) {
    let rows = results.iter().filter_map(|result| result["rows"].get(0));
    let mut lines = Vec::new();
    for row in rows.filter(|row| row["ofport"].as_i64().is_none_or(|ofport| ofport == -1)) {
        let name = row["name"].as_str().unwrap_or_default();
        let cause = row["error"]
            .as_str()
            .filter(|error| !error.is_empty())
            .map(|error| format!(": {error}"))
            .unwrap_or_default();
        lines.push(format!(
            "Error detected while setting up '{name}'{cause}.  See ovs-vswitchd log for details."
        ));
    }
    if !lines.is_empty() {
        lines.push(format!("The default log directory is \"{}\".", runtime::dirs::log().display()));
    }
    lines.into_iter().for_each(runtime::print_message);
}
