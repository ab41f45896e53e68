//! `dpif-netdev/*-get` and `-set`: which implementation of each stage runs.

use std::cell::Cell;
use std::rc::Rc;

use datapath::{BatchMode, Implementation, Settings};
use switch::{SharedSwitch, Switch};

use crate::appctl::registry::{Answer, Registry};

const PARSERS: [(&str, Implementation); 3] = [
    ("autovalidator", Implementation::Autovalidator),
    ("scalar", Implementation::Scalar),
    (Implementation::VECTOR_NAME, Implementation::Vector),
];
const LOOKUPS: [(&str, Implementation); 3] = [
    ("autovalidator", Implementation::Autovalidator),
    ("generic", Implementation::Scalar),
    (Implementation::VECTOR_NAME, Implementation::Vector),
];
const BATCH_MODES: [(&str, BatchMode); 3] = [
    ("autovalidator", BatchMode::Autovalidator),
    ("dpif_scalar", BatchMode::Single),
    ("dpif_batched", BatchMode::Batched),
];

/// One for each of [`LOOKUPS`]. The available lookup with the highest is used.
type Priorities = Rc<Cell<[u8; LOOKUPS.len()]>>;

pub(super) fn register(registry: &Registry) {
    registry.add("dpif-netdev/miniflow-parser-get", "", 0..=0, show_parsers);
    registry.add(
        "dpif-netdev/miniflow-parser-set",
        "miniflow_implementation_name",
        1..=3,
        set_parser,
    );
    registry.add("dpif-netdev/dpif-impl-get", "", 0..=0, show_pacings);
    registry.add("dpif-netdev/dpif-impl-set", "dpif_implementation_name", 1..=1, set_pacing);
    let priorities = Priorities::new(Cell::new([0, 1, 2]));
    for name in ["dpif-netdev/subtable-lookup-info-get", "dpif-netdev/subtable-lookup-prio-get"] {
        let priorities = priorities.clone();
        registry
            .add_async(name, "", 0..=0, move |switch, _| show_lookups(switch, priorities.get()));
    }
    registry.add_async(
        "dpif-netdev/subtable-lookup-prio-set",
        "lookup_func prio",
        2..=2,
        move |switch, args| set_priority(switch, args, priorities.clone()),
    );
}

fn find<T: Copy>(choices: &[(&str, T)], name: &str) -> Option<T> {
    choices.iter().find(|choice| choice.0 == name).map(|choice| choice.1)
}

fn configure(switch: &mut Switch, edit: impl FnOnce(&mut Settings)) -> Result<(), String> {
    switch.configure(edit).map_err(|error| error.to_string())
}

/// The cores of all threads if `used`, since all run the same implementations.
fn users(switch: &Switch, used: bool) -> String {
    let cores: Vec<_> = switch.datapath().cores().map(|core| core.to_string()).collect();
    if used { cores.join(",") } else { "none".to_owned() }
}

fn show_parsers(switch: &mut Switch, _: &[String]) -> Answer {
    let lines = PARSERS.map(|(name, implementation)| {
        let available = if implementation.is_available() { "True" } else { "False" };
        format!(
            "  {name} (available: {available} pmds: {})\n",
            users(switch, implementation == switch.datapath().settings().extraction)
        )
    });
    Ok(format!("Available MFEX implementations:\n{}", lines.concat()))
}

fn set_parser(switch: &mut Switch, args: &[String]) -> Answer {
    let name = match args {
        [name] => name,
        // With one thread, choosing for that thread is choosing for all.
        [_, _, name]
            if super::threads::chosen_core(switch, &args[..2])?.is_some()
                && switch.datapath().cores().count() == 1 =>
        {
            name
        }
        _ => {
            return Err(
                "Error: all PMD threads share one implementation: give only its name.".to_owned()
            );
        }
    };
    let implementation = find(&PARSERS, name)
        .ok_or_else(|| format!("Error: unknown miniflow extract implementation {name}."))?;
    if !implementation.is_available() {
        return Err(format!(
            "Error: miniflow extract implementation {name} is not available on this CPU."
        ));
    }
    configure(switch, |settings| settings.extraction = implementation)?;
    Ok(format!("Miniflow extract implementation set to {name}.\n"))
}

fn show_pacings(switch: &mut Switch, _: &[String]) -> Answer {
    let in_use = switch.datapath().settings().batch_mode;
    let lines = BATCH_MODES.map(|(name, batch_mode)| {
        format!("  {name} (pmds: {})\n", users(switch, batch_mode == in_use))
    });
    Ok(format!("Available DPIF implementations:\n{}", lines.concat()))
}

fn set_pacing(switch: &mut Switch, args: &[String]) -> Answer {
    let name = &args[0];
    let unknown =
        || format!("DPIF implementation not available: Unknown DPIF implementation {name}.");
    let batch_mode = find(&BATCH_MODES, name).ok_or_else(unknown)?;
    configure(switch, |settings| settings.batch_mode = batch_mode)?;
    Ok(format!("DPIF implementation set to {name}.\n"))
}

/// The ports that have subtables, and the subtables, of all threads together.
async fn subtables(switch: &SharedSwitch) -> (usize, usize) {
    let reports = switch.borrow().datapath().reports();
    reports.await.iter().fold((0, 0), |(ports, subtables), report| {
        (ports + report.cached_ports, subtables + report.subtables)
    })
}

async fn show_lookups(switch: SharedSwitch, priorities: [u8; LOOKUPS.len()]) -> Answer {
    let (_, subtables) = subtables(&switch).await;
    let in_use = switch.borrow().datapath().settings().comparison;
    let available = LOOKUPS
        .into_iter()
        .zip(priorities)
        .filter(|((_, implementation), _)| implementation.is_available());
    let lines = available.map(|((name, implementation), priority)| {
        format!(
            "  {name} (Use count: {}, Priority: {priority})\n",
            if implementation == in_use { subtables } else { 0 }
        )
    });
    Ok(format!("Available dpcls implementations:\n{}", lines.collect::<String>()))
}

async fn set_priority(switch: SharedSwitch, args: Vec<String>, priorities: Priorities) -> Answer {
    let position = LOOKUPS
        .iter()
        .position(|(name, implementation)| *name == args[0] && implementation.is_available());
    let position = position
        .ok_or_else(|| format!("error, subtable lookup function not found: {}", args[0]))?;
    let mut updated = priorities.get();
    updated[position] = args[1].parse().map_err(|_| {
        format!("error converting priority, use integer in range 0-255: {}", args[1])
    })?;
    priorities.set(updated);
    let available = LOOKUPS
        .into_iter()
        .zip(updated)
        .filter(|((_, implementation), _)| implementation.is_available());
    let best = available
        .max_by_key(|(_, priority)| *priority)
        .map_or(Implementation::Scalar, |((_, implementation), _)| implementation);
    let changed = best != switch.borrow().datapath().settings().comparison;
    configure(&mut switch.borrow_mut(), |settings| settings.comparison = best)?;
    let (ports, subtables) = if changed { subtables(&switch).await } else { (0, 0) };
    Ok(format!("Lookup priority change affected {ports} dpcls ports and {subtables} subtables.\n"))
}
