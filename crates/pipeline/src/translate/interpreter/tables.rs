//! Looks a packet up in a table, and runs what is found.

use flow::{Controller, Field, PacketInReason};
use openflow::{FragHandling, PortConfig, TableMiss};
use packet::DropReason;

use super::Interpreter;
use crate::packet_in::Miss;
use crate::rule::Rule;
use crate::snapshot::TABLES;
use crate::translate::event::Event;
use crate::translate::stages::search::Query;
use crate::translate::stages::{packet_in, search};
use crate::translate::stop::Outcome;
use crate::translate::xlate_cache::Entry;

/// Misses that continue from table to table end here.
const LAST_ADVERTISED_TABLE: u8 = 253;

impl Interpreter<'_> {
    pub fn goto_table(&mut self, table: u8) -> Outcome {
        self.lookup(Query::plain(table, true))
    }

    /// Searches a table and runs the rule that wins, or the table's miss behaviour.
    ///
    /// `resubmit` returns to its caller. So the current rule, its origin and the lookup to which a drop
    /// is attributed refer to this table only while its actions run, and are restored afterwards.
    pub fn lookup(&mut self, query: Query) -> Outcome {
        let table = query.table;
        if usize::from(table) >= TABLES {
            return Ok(());
        }
        if self.cx.bridge.behaviour.frags == FragHandling::Drop
            && search::is_fragment(&self.packet.fields)
        {
            self.cx.drop.reason = DropReason::Fragment;
            self.cx.note(|| Event::FragmentDropped { table });
            return Ok(());
        }
        if query.original_direction && !self.packet.fields.has(Field::CtNwProto) {
            self.cx.note(|| Event::Failed("resubmit(ct) with non-tracked or non-IP packet!"));
            return Ok(());
        }
        let (origin, rule) = (self.cursor.origin, self.cursor.rule);
        let goes_back = self.nesting.has_begun() && table <= origin.table;
        let outcome = self.nested(goes_back, |this| this.search_and_run(query));
        (self.cursor.origin, self.cursor.rule) = (origin, rule);
        outcome
    }

    #[inline]
    fn search_and_run(&mut self, query: Query) -> Outcome {
        let Query { mut table, mut honours_miss, .. } = query;
        let (outer, levels, just_learned) =
            (self.cx.drop.running(), self.nesting.levels, &mut None);
        let rule = match query.is_plain().then(|| self.follow_chain(table)).flatten() {
            Some((rule, last)) => {
                (table, honours_miss) = (last.table, last.honours_miss.unwrap_or(honours_miss));
                self.nesting.levels += last.levels;
                self.cursor.rule = rule;
                rule.map(|rule| &**rule)
            }
            None => {
                let (cx, fields) = (&mut self.cx, &mut self.packet.fields);
                self.cursor.rule = search::search(cx, fields, query);
                *just_learned = search::search_learn_queue(cx, fields, query, self.cursor.rule);
                let rule = just_learned.as_deref().or(self.cursor.rule.map(|rule| &**rule));
                cx.credit(Entry::Lookup(table, rule.map(|rule| rule.counters.clone())));
                cx.drop.enter_lookup(cx.bridge.id, table, rule);
                rule
            }
        };
        let outcome = self.run_found(table, rule, honours_miss);
        self.cx.drop.leave_lookup(outer);
        self.nesting.levels = levels;
        outcome
    }

    #[inline]
    fn run_found(&mut self, table: u8, rule: Option<&Rule>, honours_miss: bool) -> Outcome {
        self.cursor.origin = self.cursor.origin.found(table, rule);
        self.packet.progress.first_rule.get_or_insert(self.cursor.origin);
        let event = || Event::Lookup { table, rule: rule.cloned().map(Box::new) };
        self.under(event, |this| match rule {
            Some(rule) => this.run(&rule.actions),
            None if honours_miss => this.miss(table),
            None => {
                this.cx.drop.reason = DropReason::TableMiss;
                this.run(&[])
            }
        })
    }

    fn miss(&mut self, table: u8) -> Outcome {
        self.cx.drop.reason = DropReason::TableMiss;
        let miss = match self.cx.bridge.table(table).and_then(|table| table.miss) {
            Some(TableMiss::Drop) => return self.run(&[]),
            Some(TableMiss::Continue) if table < LAST_ADVERTISED_TABLE => {
                // The action set will run in the name of the rule that is found.
                self.packet.progress.first_rule.take_if(|first| *first == self.cursor.origin);
                return self.goto_table(table + 1);
            }
            Some(_) => Miss::No,
            None if self.cx.interest().table_miss => Miss::Implicit,
            None => return self.run(&[]),
        };
        let in_port = self.cx.port(self.packet.fields.in_port());
        if in_port.is_some_and(|port| port.config.contains(PortConfig::NO_PACKET_IN)) {
            return self.run(&[]);
        }
        self.cx.note(|| Event::MissToController);
        let options = Controller { reason: PacketInReason::NoMatch, ..Default::default() };
        packet_in::send_to_controller(
            &mut self.cx,
            &mut self.packet,
            self.cursor.origin,
            &options,
            miss,
        );
        Ok(())
    }
}
