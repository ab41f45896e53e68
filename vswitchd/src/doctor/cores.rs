//! The choice of cores for the poll-mode threads.

use std::collections::BTreeSet;

use datapath::Implementation;

use super::facts::Facts;
use super::finding::{Finding, Grade};
use crate::config::parse_cores;

pub fn judge(facts: &Facts) -> Vec<Finding> {
    let mut findings = match chosen(facts) {
        Ok(chosen) if chosen.is_empty() => judge_default(facts),
        Ok(chosen) => judge_choice(facts, &chosen),
        Err(text) => vec![Finding::new(Grade::Fail, text, remedy(facts, &[], 1, None))],
    };
    if cfg!(target_arch = "x86_64") && !Implementation::Vector.is_available() {
        let remedy = "in a virtual machine, pass the host's processor model through";
        findings.push(Finding::new(Grade::Note, "no AVX2, so the scalar code runs", remedy));
    }
    findings
}

fn chosen(facts: &Facts) -> Result<Vec<usize>, String> {
    let mask = facts.core_mask.as_deref().unwrap_or("0");
    let cores = parse_cores(mask).ok_or(format!("pmd-cpu-mask '{mask}' is not hexadecimal"))?;
    match cores.iter().find(|core| !facts.cores.contains_key(core)) {
        Some(core) => Err(format!("pmd-cpu-mask names core {core}, which is not available")),
        None => Ok(cores),
    }
}

/// With no mask the daemon chooses its cores as it runs, and starts on the last.
fn judge_default(facts: &Facts) -> Vec<Finding> {
    let all = facts.affinity.len();
    let mut findings = vec![Finding::ok(format_args!("threads follow the load, over {all} cores"))];
    findings.extend((all == 1).then(only_core));
    findings.extend(facts.affinity.last().and_then(|core| judge_governor(facts, *core)));
    findings
}

fn only_core() -> Finding {
    let text = "packets share the only core with everything else";
    Finding::new(Grade::Note, text, "give the switch a second core")
}

fn judge_governor(facts: &Facts, core: usize) -> Option<Finding> {
    let governor = facts.cores.get(&core)?.governor.as_ref().filter(|it| *it != "performance")?;
    let remedy = format!("run `cpupower -c {core} frequency-set -g performance`");
    Some(Finding::new(Grade::Note, format!("core {core} has the {governor} governor"), remedy))
}

fn judge_choice(facts: &Facts, chosen: &[usize]) -> Vec<Finding> {
    let (count, all) = (chosen.len(), facts.cores.len());
    let cores = || chosen.iter().filter_map(|number| Some((*number, facts.cores.get(number)?)));
    let list = Vec::from_iter(chosen.iter().map(usize::to_string)).join(", ");
    let mut findings = vec![Finding::ok(format_args!("packets run on core {list}, of {all}"))];
    findings.extend((all == 1).then(only_core));
    findings.extend(chosen.iter().filter_map(|core| judge_governor(facts, *core)));
    let mut add = |grade, text: String, remedy| findings.push(Finding::new(grade, text, remedy));
    let better = || remedy(facts, &[], count, None);
    if all > 1 && count == all {
        add(Grade::Warn, "no core is left for controllers and the host".to_owned(), better());
    } else if all > 1 && chosen.contains(&0) {
        add(Grade::Warn, "core 0 also takes most of the host's interrupts".to_owned(), better());
    }
    for (number, core) in cores() {
        if let Some(other) = core.siblings.iter().find(|it| **it > number && chosen.contains(it)) {
            add(Grade::Warn, format!("cores {number} and {other} are one physical core"), better());
        }
    }
    let mut served = BTreeSet::from_iter(cores().map(|(_, core)| core.node));
    for device in facts.ports.iter().filter_map(|port| facts.device(&port.device)) {
        if let Some(node) = device.numa_node.filter(|node| served.insert(*node)) {
            let text = format!("{} is on NUMA node {node}, which has no thread", device.name);
            add(Grade::Warn, text, remedy(facts, chosen, 1, Some(node)));
        }
    }
    findings
}

/// The command that adds up to `more` cores to those `kept`: the last ones, each a physical core of
/// its own, and apart from core 0 if there is a choice.
fn remedy(facts: &Facts, kept: &[usize], more: usize, node: Option<u32>) -> String {
    let mut cores = kept.to_vec();
    let eligible =
        || facts.cores.iter().rev().filter(|it| node.is_none_or(|node| it.1.node == node));
    for (&number, core) in eligible() {
        let is_shared = core.siblings.iter().any(|it| *it == 0 || cores.contains(it));
        if number != 0 && !is_shared && cores.len() < kept.len() + more {
            cores.push(number);
        }
    }
    if cores.len() == kept.len() {
        cores.extend(eligible().next().map(|(number, _)| number));
    }
    let digit = |place| cores.iter().filter(|it| *it / 4 == place).map(|it| 1 << (it % 4)).sum();
    let places = 0..=cores.iter().max().unwrap_or(&0) / 4;
    let mask = String::from_iter(places.rev().filter_map(|it| char::from_digit(digit(it), 16)));
    format!("run `vsctl set Open_vSwitch . other_config:pmd-cpu-mask=0x{mask}`")
}
