//! Printing tables. A table that is like the one before it is abbreviated.

use std::fmt;

use flow::Field;
use flow::action::Instruction;

use super::{Page, Printer, words};
use crate::abilities::action_names;
use crate::model::*;

fn on_off(setting: bool) -> &'static str {
    if setting { "on" } else { "off" }
}

fn eviction_flags(flags: Option<EvictionFlags>) -> String {
    flags.map_or("(default)".into(), |flags| super::flag_names(flags).replace(' ', "|"))
}

impl Printer<'_> {
    /// The tables of a whole table features reply, without a title.
    pub fn table_features(&self, tables: &[TableReport], version: flow::Version) -> String {
        let mut text = String::new();
        _ = Page { out: &mut text, printer: self, version, bytes: &[] }.tables(tables, false);
        format!("{}\n", text.trim_matches('\n'))
    }
}

impl Page<'_> {
    pub(super) fn table_mod(&mut self, tm: &TableMod) -> fmt::Result {
        let names = self.names();
        match tm.table {
            ALL_TABLES => write!(self, " table_id: ALL_TABLES"),
            table => write!(self, " table_id={}", names.table(table)),
        }?;
        tm.miss.map_or(Ok(()), |miss| write!(self, ", flow_miss_config={}", miss.name()))?;
        if tm.config.is_none() {
            return Ok(());
        }
        let (has_events, Vacancy { down, up, .. }) =
            (tm.has(TableConfig::VACANCY_EVENTS), tm.vacancy);
        write!(self, ", eviction={}", on_off(tm.has(TableConfig::EVICTION)))?;
        let flags = eviction_flags(tm.eviction_flags);
        self.when(tm.eviction_flags.is_some(), format_args!(" eviction_flags={flags}"))?;
        write!(self, ", vacancy={}", on_off(has_events))?;
        self.when(has_events, format_args!(" vacancy:{down},{up}"))
    }

    pub(super) fn table_desc(&mut self, table: &TableMod) -> fmt::Result {
        let (names, Vacancy { down, up, now }) = (self.names(), table.vacancy);
        let [evicts, has_events] =
            [TableConfig::EVICTION, TableConfig::VACANCY_EVENTS].map(|setting| table.has(setting));
        writeln!(self, "\n  table {}:", names.table(table.table))?;
        let flags = eviction_flags(table.eviction_flags);
        writeln!(self, "   eviction={} eviction_flags={flags}", on_off(evicts))?;
        write!(self, "   vacancy={}", on_off(has_events))?;
        self.when(
            has_events,
            format_args!(" vacancy_down={down}% vacancy_up={up}% vacancy={now}%"),
        )?;
        writeln!(self)
    }

    pub(super) fn table_status(&mut self, status: &TableStatus) -> fmt::Result {
        write!(self, " reason={}\ntable_desc:-", status.reason.name().to_uppercase())?;
        self.table_desc(&status.table)
    }

    pub(super) fn tables(&mut self, tables: &[TableReport], with_stats: bool) -> fmt::Result {
        let is_ditto = |a: &TableReport, b: &TableReport| {
            let counters = |stats: &TableStats| (stats.active, stats.lookups, stats.matches);
            counters(&a.stats) == counters(&b.stats) && same_features(a, b)
        };
        let mut previous = None;
        for alike in tables.chunk_by(is_ditto) {
            self.table(&alike[0], previous, with_stats)?;
            for run in
                alike[1..].chunk_by(|a, b| a.stats.name.is_empty() && b.stats.name.is_empty())
            {
                match run {
                    [first, .., last] => {
                        writeln!(
                            self,
                            "\n  tables {}...{}: ditto",
                            first.stats.table, last.stats.table
                        )
                    }
                    [named] if !named.stats.name.is_empty() => {
                        write!(self, "\n  {}: ditto", title(&named.stats))
                    }
                    _ => writeln!(self, "\n  {}: ditto", title(&run[0].stats)),
                }?;
            }
            previous = alike.last();
        }
        Ok(())
    }

    fn table(
        &mut self,
        table: &TableReport,
        previous: Option<&TableReport>,
        with_stats: bool,
    ) -> fmt::Result {
        let TableStats { active, lookups, matches, max_entries, miss, .. } = &table.stats;
        let TableAbilities { metadata_match, metadata_write, .. } = table.abilities;
        writeln!(self, "\n  {}:", title(&table.stats))?;
        self.when(
            with_stats,
            format_args!("    active={active}, lookup={lookups}, matched={matches}\n"),
        )?;
        if previous.is_some_and(|previous| same_features(previous, table)) {
            return self
                .when(table.abilities != TableAbilities::default(), "    (same features)\n");
        }
        if metadata_match | metadata_write != 0 {
            writeln!(self, "    metadata: match={metadata_match:#x} write={metadata_write:#x}")?;
        }
        miss.map_or(Ok(()), |miss| writeln!(self, "    config={}", miss.name()))?;
        if let Some(config) = table.abilities.config {
            let settings = [
                ("eviction", TableConfig::EVICTION),
                ("vacancy events", TableConfig::VACANCY_EVENTS),
            ];
            for (name, setting) in settings {
                writeln!(
                    self,
                    "    {name}: {}supported",
                    if config.contains(setting) { "" } else { "not " }
                )?;
            }
        }
        self.when(*max_entries != 0, format_args!("    max_entries={max_entries}\n"))?;
        self.instructions(table, previous)?;
        self.matching(&table.abilities, previous.map(|previous| &previous.abilities))
    }

    fn instructions(&mut self, table: &TableReport, previous: Option<&TableReport>) -> fmt::Result {
        let TableAbilities { rule, miss, .. } = &table.abilities;
        if *rule == RuleAbilities::default() && rule == miss {
            return Ok(());
        }
        if previous.is_some_and(|previous| same_instructions(previous, table)) {
            return writeln!(self, "    (same instructions)");
        }
        let previous = previous.map(|previous| &previous.abilities);
        if rule == miss {
            return self.rule_abilities("table miss and others", rule, previous.map(|it| &it.rule));
        }
        self.rule_abilities("other than table miss", rule, previous.map(|it| &it.rule))?;
        self.rule_abilities("table miss", miss, previous.map(|it| &it.miss))
    }

    fn rule_abilities(
        &mut self,
        label: &str,
        rule: &RuleAbilities,
        previous: Option<&RuleAbilities>,
    ) -> fmt::Result {
        writeln!(self, "    instructions ({label}):")?;
        let next_tables = ranges(&rule.next_tables);
        self.when(!next_tables.is_empty(), format_args!("      next tables: {next_tables}\n"))?;
        let listed = Instruction::ALL.iter().filter(|it| rule.instructions >> it.number() & 1 != 0);
        let listed = words(listed.map(|instruction| instruction.name()));
        self.when(rule.instructions != 0, format_args!("      instructions: {listed}\n"))?;
        if previous.is_some_and(|previous| same_actions(previous, rule)) {
            writeln!(self, "      (same actions)")
        } else if rule.write == rule.apply {
            self.action_abilities("Write-Actions and Apply-Actions", &rule.apply)
        } else {
            self.action_abilities("Write-Actions", &rule.write)?;
            self.action_abilities("Apply-Actions", &rule.apply)
        }
    }

    fn action_abilities(&mut self, label: &str, list: &ActionAbilities) -> fmt::Result {
        self.when(*list != ActionAbilities::default(), format_args!("      {label} features:\n"))?;
        let names = words(action_names(list.actions, self.version));
        self.when(list.actions != 0, format_args!("        actions: {names}\n"))?;
        self.fields("        supported on Set-Field", &list.settable)
    }

    fn matching(
        &mut self,
        ours: &TableAbilities,
        previous: Option<&TableAbilities>,
    ) -> fmt::Result {
        if ours.matchable.is_empty() {
            return Ok(());
        }
        if previous.is_some_and(|previous| same_matching(previous, ours)) {
            return writeln!(self, "    (same matching)");
        }
        let exact = ours.matchable.iter().filter(|it| !ours.maskable.contains(it));
        let (optional, required): (Vec<Field>, Vec<Field>) =
            exact.partition(|it| ours.optional.contains(it));
        writeln!(self, "    matching:")?;
        self.fields("      arbitrary mask", &ours.maskable)?;
        self.fields("      exact match or wildcard", &optional)?;
        self.fields("      must exact match", &required)
    }

    fn fields(&mut self, label: &str, fields: &[Field]) -> fmt::Result {
        let names: Vec<_> = fields.iter().map(|field| field.name()).collect();
        self.when(!names.is_empty(), format_args!("{label}: {}\n", abbreviate(&names).join(" ")))
    }
}

fn title(TableStats { table, name, .. }: &TableStats) -> String {
    if name.is_empty() { format!("table {table}") } else { format!("table {table} (\"{name}\")") }
}

fn same_actions(a: &RuleAbilities, b: &RuleAbilities) -> bool {
    (&a.write, &a.apply) == (&b.write, &b.apply)
}

/// Tables that can each go to every later one count as alike.
fn same_instructions(a: &TableReport, b: &TableReport) -> bool {
    let is_later = |id: &&u8| **id > b.stats.table;
    let pairs = [(&a.abilities.rule, &b.abilities.rule), (&a.abilities.miss, &b.abilities.miss)];
    pairs.iter().all(|(a, b)| {
        a.instructions == b.instructions
            && same_actions(a, b)
            && a.next_tables.iter().filter(is_later).eq(b.next_tables.iter().filter(is_later))
    })
}

fn same_matching(a: &TableAbilities, b: &TableAbilities) -> bool {
    (&a.matchable, &a.optional, &a.maskable) == (&b.matchable, &b.optional, &b.maskable)
}

fn same_features(a: &TableReport, b: &TableReport) -> bool {
    let settings = |TableReport { stats, abilities: it, .. }: &TableReport| {
        (stats.max_entries, stats.miss, it.metadata_match, it.metadata_write, it.config)
    };
    settings(a) == settings(b)
        && same_instructions(a, b)
        && same_matching(&a.abilities, &b.abilities)
}

/// As in `1-3,7`.
fn ranges(ids: &[u8]) -> String {
    let runs = ids.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

/// As in `reg0...reg15 tun_{id,ipv6_{src,dst}} ip_frag`.
fn abbreviate(names: &[&'static str]) -> Vec<String> {
    let stem = |name: &'static str| match name.find('_') {
        Some(at) => &name[..=at],
        None => name.trim_end_matches(|c: char| c.is_ascii_digit()),
    };
    let shorten = |run: &[&'static str]| match (run, stem(run[0])) {
        ([_, _, ..], stem) if stem.ends_with('_') => {
            let ends: Vec<_> = run.iter().map(|name| &name[stem.len()..]).collect();
            vec![format!("{stem}{{{}}}", abbreviate(&ends).join(","))]
        }
        ([first, _, .., last], _) => vec![format!("{first}...{last}")],
        _ => run.iter().map(|name| (*name).to_owned()).collect(),
    };
    names.chunk_by(|a, b| stem(a) == stem(b)).flat_map(shorten).collect()
}
