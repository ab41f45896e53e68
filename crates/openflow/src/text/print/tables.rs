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

impl Printer<'_> {
    /// The tables of a whole table features reply, without a title.
    pub fn table_features(&self, tables: &[TableReport], version: flow::Version) -> String {
        let mut text = String::new();
        _ = Page { out: &mut text, printer: self, version, bytes: &[] }.tables(tables, false);
        text.trim_start_matches('\n').into()
    }
}

impl Page<'_> {
    pub(super) fn table_mod(&mut self, tm: &TableMod) -> fmt::Result {
        let names = self.names();
        match tm.table {
            ALL_TABLES => write!(self, " table_id: ALL_TABLES"),
            table => write!(self, " table_id={}", names.table(table)),
        }?;
        let settings = [
            ("flow_miss_config", tm.miss.map(TableMiss::name)),
            ("eviction", tm.eviction.map(on_off)),
            ("vacancy", tm.vacancy_events.map(on_off)),
        ];
        settings.iter().try_for_each(|(name, value)| {
            value.map_or(Ok(()), |value| write!(self, ", {name}={value}"))
        })
    }

    pub(super) fn table_desc(&mut self, table: &TableMod) -> fmt::Result {
        let names = self.names();
        writeln!(self, "\n  table {}:", names.table(table.table))?;
        writeln!(self, "   eviction={}", on_off(table.eviction == Some(true)))?;
        writeln!(self, "   vacancy={}", on_off(table.vacancy_events == Some(true)))
    }

    pub(super) fn tables(&mut self, tables: &[TableReport], with_stats: bool) -> fmt::Result {
        let is_ditto = |a: &TableReport, b: &TableReport| {
            let counters = |stats: &TableStats| (stats.active, stats.lookups, stats.matches);
            counters(&a.stats) == counters(&b.stats) && same_features(a, b)
        };
        let mut previous = None;
        for alike in tables.chunk_by(is_ditto) {
            self.table(&alike[0], previous, with_stats)?;
            self.when(alike.len() > 1, "\n")?;
            for run in
                alike[1..].chunk_by(|a, b| a.stats.name.is_empty() && b.stats.name.is_empty())
            {
                match run {
                    [first, .., last] => writeln!(
                        self,
                        "  tables {}...{}: ditto",
                        first.stats.table, last.stats.table
                    ),
                    _ => writeln!(self, "  {}: ditto", title(&run[0].stats)),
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
        self.when(*max_entries != 0, format_args!("    max_entries={max_entries}\n"))?;
        self.instructions(table, previous)?;
        self.matching(&table.abilities, previous.map(|previous| &previous.abilities))
    }

    fn instructions(&mut self, table: &TableReport, previous: Option<&TableReport>) -> fmt::Result {
        let TableAbilities { instructions, actions, ref settable, .. } = table.abilities;
        if instructions | actions == 0 {
            return Ok(());
        }
        let same_actions = previous.is_some_and(|previous| same_actions(previous, table));
        if same_actions && previous.is_some_and(|previous| same_instructions(previous, table)) {
            return writeln!(self, "    (same instructions)");
        }
        writeln!(self, "    instructions (table miss and others):")?;
        let next_tables = ranges(&table.next_tables);
        self.when(!next_tables.is_empty(), format_args!("      next tables: {next_tables}\n"))?;
        let listed = Instruction::ALL.iter().filter(|it| instructions >> it.number() & 1 != 0);
        writeln!(
            self,
            "      instructions: {}",
            words(listed.map(|instruction| instruction.name()))
        )?;
        if same_actions {
            return writeln!(self, "      (same actions)");
        }
        writeln!(self, "      Write-Actions and Apply-Actions features:")?;
        let names = words(action_names(actions, self.version));
        self.when(actions != 0, format_args!("        actions: {names}\n"))?;
        self.fields("        supported on Set-Field", settable)
    }

    fn matching(
        &mut self,
        ours: &TableAbilities,
        previous: Option<&TableAbilities>,
    ) -> fmt::Result {
        if ours.matchable.is_empty() {
            return Ok(());
        }
        if previous
            .is_some_and(|it| (&it.matchable, &it.maskable) == (&ours.matchable, &ours.maskable))
        {
            return writeln!(self, "    (same matching)");
        }
        let exact: Vec<_> =
            ours.matchable.iter().copied().filter(|it| !ours.maskable.contains(it)).collect();
        writeln!(self, "    matching:")?;
        self.fields("      arbitrary mask", &ours.maskable)?;
        self.fields("      exact match or wildcard", &exact)
    }

    fn fields(&mut self, label: &str, fields: &[Field]) -> fmt::Result {
        self.when(!fields.is_empty(), format_args!("{label}: {}\n", abbreviate(fields)))
    }
}

fn title(TableStats { table, name, .. }: &TableStats) -> String {
    if name.is_empty() { format!("table {table}") } else { format!("table {table} (\"{name}\")") }
}

fn same_actions(a: &TableReport, b: &TableReport) -> bool {
    (a.abilities.actions, &a.abilities.settable) == (b.abilities.actions, &b.abilities.settable)
}

/// Tables that can each go to every later one count as alike.
fn same_instructions(a: &TableReport, b: &TableReport) -> bool {
    let later = |table: &TableReport| {
        table.next_tables.iter().copied().filter(|id| *id > b.stats.table).collect::<Vec<_>>()
    };
    a.abilities.instructions == b.abilities.instructions && later(a) == later(b)
}

fn same_features(a: &TableReport, b: &TableReport) -> bool {
    let settings = |table: &TableReport| (table.stats.max_entries, table.stats.miss);
    settings(a) == settings(b) && a.abilities == b.abilities && same_instructions(a, b)
}

/// As in `1-3,7`.
fn ranges(ids: &[u8]) -> String {
    let runs = ids.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

/// As in `reg0...reg15 eth_{src,dst} ip_frag`.
fn abbreviate(fields: &[Field]) -> String {
    let names: Vec<_> = fields.iter().map(|field| field.name()).collect();
    let stem = |name: &'static str| match name.find('_') {
        Some(at) => &name[..=at],
        None => name.trim_end_matches(|c: char| c.is_ascii_digit()),
    };
    words(names.chunk_by(|a, b| stem(a) == stem(b)).map(|run| match (run, stem(run[0])) {
        ([_, _, ..], stem) if stem.ends_with('_') => {
            let ends: Vec<_> = run.iter().map(|name| &name[stem.len()..]).collect();
            format!("{stem}{{{}}}", ends.join(","))
        }
        ([first, _, .., last], _) => format!("{first}...{last}"),
        _ => run.join(" "),
    }))
}
