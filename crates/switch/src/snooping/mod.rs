//! IGMP and MLD snooping: keeps a bridge's multicast table, and a view of it for translation.

mod queue;

use std::net::IpAddr;
use std::sync::Arc;

use flow::PortNo;
use megaflow::Millis;
use pipeline::snapshot::BridgeView;
use pipeline::snooping::SnoopingView;
use pipeline::tag::Subject;
use protocols::snooping::{Settings, Table, Update};
use rpds::HashTrieMapSync;

use crate::edit::Edit;
use crate::timers::{Protocol, Scheduler};
use queue::MessageQueue;

/// For a successor: when a port was heard, in which VLAN, of which group if any, and the port.
pub(crate) type ListenerRecord = (Millis, u16, Option<IpAddr>, u16);

pub struct Snooping {
    table: Table,
    /// None while it is off.
    running: Option<Running>,
    scheduler: Scheduler,
}

struct Running {
    settings: Settings,
    view: SnoopingView,
    queue: Arc<MessageQueue>,
}

impl Snooping {
    pub(crate) fn new(scheduler: Scheduler) -> Self {
        Self { table: Table::default(), running: None, scheduler }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub(crate) fn configure(&mut self, settings: Option<Settings>) -> Option<Edit> {
        if settings == self.running.as_ref().map(|it| it.settings) {
            return None;
        }
        self.scheduler.wake(Protocol::Snooping);
        let Some(settings) = settings else {
            (self.table, self.running) = (Table::default(), None);
            return Some(Edit::SetSnooping(None, vec![Subject::Bridge]));
        };
        let running = self.running.get_or_insert_with(|| {
            let queue = MessageQueue::new(self.scheduler.clone());
            let shared = Arc::clone(&queue);
            let view = SnoopingView {
                groups: HashTrieMapSync::new_with_hasher_and_ptr_kind(Default::default()),
                floods_unregistered: false,
                punt_target: megaflow::PuntTarget(shared),
            };
            Running { settings, view, queue }
        });
        running.settings = settings;
        running.view.floods_unregistered = settings.floods_unregistered;
        self.edit(|table| table.configure(settings));
        Some(Edit::SetSnooping(Some(self.running.as_ref()?.view.clone()), vec![Subject::Bridge]))
    }

    /// Changes the table. Returns the new view, if that has changed too.
    pub(crate) fn edit(&mut self, edit: impl FnOnce(&mut Table)) -> Option<Edit> {
        edit(&mut self.table);
        let (changed, mut subjects) = (self.table.take_changes(), Vec::new());
        let view = &mut self.running.as_mut()?.view;
        for key in changed {
            let ports: Arc<[_]> = self.table.ports(key).map(PortNo).collect();
            match ports.is_empty() {
                true => _ = view.groups.remove_mut(&key),
                false => view.groups.insert_mut(key, ports),
            }
            subjects.push(Subject::multicast_group(key));
        }
        (!subjects.is_empty()).then(|| Edit::SetSnooping(Some(view.clone()), subjects))
    }

    /// Takes in the messages that wait. Returns any edit and the next deadline, unless it is off.
    pub(crate) fn run(
        &mut self,
        bridge: &BridgeView,
        now: Millis,
    ) -> Option<(Option<Edit>, Millis)> {
        let waiting = self.running.as_ref()?.queue.take();
        let edit = self.edit(|table| {
            // A port may have gone or joined a bond since.
            for (port, list) in waiting.into_iter().filter(|it| bridge.ports.contains_key(&it.0)) {
                let port = bridge.lead(port).0;
                list.into_iter().for_each(|(vlan, message)| table.learn(port, vlan, message, now));
            }
            table.expire(now);
        });
        Some((edit, self.table.deadline()))
    }

    pub(crate) fn save(&self) -> Vec<ListenerRecord> {
        self.table.list().map(|(heard, it, port)| (heard, it.vlan, it.group, port)).collect()
    }

    /// With `replaces`, the records are all that the table is to have.
    pub(crate) fn restore(&mut self, records: Vec<ListenerRecord>, replaces: bool) -> Option<Edit> {
        self.running.as_ref()?;
        self.scheduler.wake(Protocol::Snooping);
        self.edit(|table| {
            if replaces {
                table.flush();
            }
            for (heard, vlan, group, port) in records {
                table.learn(port, vlan, group.map_or(Update::Router, Update::Join), heard);
            }
        })
    }
}
