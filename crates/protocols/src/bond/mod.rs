//! Decides which members of a bond carry what.

mod buckets;
mod show;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use flow::named_enum;
use serde::{Deserialize, Serialize};

pub use buckets::{BUCKETS, Owners, source_bucket};

use crate::{Mac, Millis};
use buckets::Buckets;

pub type MemberId = u16;

named_enum! {
    #[derive(Serialize, Deserialize)]
    pub enum Mode: u8 {
        ActiveBackup = 0 => "active-backup",
        BalanceSlb = 1 => "balance-slb",
        BalanceTcp = 2 => "balance-tcp",
    }
}

/// How far LACP has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Negotiation {
    #[default]
    Off,
    Configured {
        falls_back: bool,
    },
    Negotiated,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub mode: Mode,
    pub basis: u32,
    pub up_delay: Millis,
    pub down_delay: Millis,
    pub rebalance_interval: Option<Millis>,
    /// The member to prefer while only one is used.
    pub primary: Option<String>,
    /// Every member of an SLB bond takes in multicast.
    pub all_members_active: bool,
    /// These two are only shown.
    pub lb_output: bool,
    pub falls_back: bool,
    /// The address of the member that was active in an earlier run.
    pub last_active: Option<Mac>,
}

/// A member as the switch sees it.
pub struct Link<'a> {
    pub id: MemberId,
    pub name: &'a str,
    pub mac: Mac,
    /// It has a carrier, and no protocol has found fault with it.
    pub may_enable: bool,
}

/// What a member takes in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    Nothing,
    Unicast,
    Everything,
}

/// All that forwarding needs to know, besides the owners of buckets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roles {
    /// The mode in force.
    pub mode: Mode,
    pub basis: u32,
    /// Without one, the bond sends nothing.
    pub active: Option<MemberId>,
    pub intakes: BTreeMap<MemberId, Intake>,
    /// The far end does not know of the bond, so what it floods comes back on other members.
    pub hears_echoes: bool,
}

#[derive(Serialize, Deserialize)]
struct Member {
    name: String,
    mac: Mac,
    may_enable: bool,
    is_enabled: bool,
    /// When `is_enabled` is to follow `may_enable`.
    follows_at: Option<Millis>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Bond {
    settings: Settings,
    negotiation: Negotiation,
    members: BTreeMap<MemberId, Member>,
    active: Option<MemberId>,
    /// Goes first until a member has been active.
    preferred: Option<Mac>,
    buckets: Buckets,
    next_rebalance: Option<Millis>,
    /// The active member when the far end was last sent learning packets.
    announced: Option<MemberId>,
}

impl Bond {
    pub fn new(settings: &Settings) -> Self {
        Self { preferred: settings.last_active, ..Self::default() }
    }

    /// Takes in the present settings and all present links. A new member has no delay to serve.
    pub fn observe(&mut self, settings: &Settings, lacp: Negotiation, links: &[Link], now: Millis) {
        let pace = |it: &Settings| it.rebalance_interval.filter(|_| it.mode != Mode::ActiveBackup);
        if pace(settings) != pace(&self.settings) {
            self.next_rebalance = pace(settings).map(|interval| now + interval);
        }
        self.settings.clone_from(settings);
        self.negotiation = lacp;
        self.members.retain(|id, _| links.iter().any(|link| link.id == *id));
        for &Link { id, name, mac, may_enable } in links {
            let member = self.members.entry(id).or_insert_with(|| Member {
                name: name.to_owned(),
                mac,
                may_enable,
                is_enabled: may_enable,
                follows_at: None,
            });
            member.mac = mac;
            if std::mem::replace(&mut member.may_enable, may_enable) != may_enable {
                let delay = if may_enable { settings.up_delay } else { settings.down_delay };
                member.follows_at = (member.is_enabled != may_enable).then_some(now + delay);
            }
        }
    }

    /// Takes in how many bytes each bucket has sent so far.
    pub fn count(&mut self, totals: &[u64; BUCKETS]) {
        self.buckets.count(totals);
    }

    /// Returns whether the far end needs learning packets for our MAC addresses again.
    pub fn run(&mut self, now: Millis) -> bool {
        for member in self.members.values_mut() {
            if member.follows_at.take_if(|due| *due <= now).is_some() {
                member.is_enabled = member.may_enable;
            }
        }
        self.skip_needless_delay();
        self.active = self.choose_active();
        self.preferred.take_if(|_| self.active.is_some());

        let enabled: Vec<_> = self.enabled().map(|(id, _)| id).collect();
        let has_lost_member = self.buckets.share(&enabled, self.next_rebalance.is_some());
        if self.next_rebalance.is_some_and(|due| due <= now) {
            self.buckets.rebalance();
            self.next_rebalance = self.settings.rebalance_interval.map(|interval| now + interval);
        }
        let Roles { active, hears_echoes, .. } = self.roles();
        let has_moved = std::mem::replace(&mut self.announced, active) != active
            || has_lost_member && hears_echoes;
        has_moved && active.is_some() && self.negotiation != Negotiation::Negotiated
    }

    /// When [`Self::run`] next has work.
    pub fn deadline(&self) -> Millis {
        let delays = self.members.values().filter_map(|member| member.follows_at);
        delays.chain(self.next_rebalance).min().unwrap_or(Millis::MAX)
    }

    pub fn enabled(&self) -> impl Iterator<Item = (MemberId, &str)> {
        let enabled = self.members.iter().filter(|(_, member)| member.is_enabled);
        enabled.map(|(id, member)| (*id, member.name.as_str()))
    }

    /// A link that may yet fail again is better than none.
    fn skip_needless_delay(&mut self) {
        if self.enabled().next().is_none() {
            let waiting = self.members.values_mut().filter(|member| member.follows_at.is_some());
            if let Some(first) = waiting.min_by_key(|member| member.follows_at) {
                (first.is_enabled, first.follows_at) = (true, None);
            }
        }
    }

    fn choose_active(&self) -> Option<MemberId> {
        let uses_one = self.mode() == Some(Mode::ActiveBackup);
        let primary = self.settings.primary.as_deref().filter(|_| uses_one);
        let best = self.enabled().min_by_key(|&(id, name)| {
            let Member { mac, may_enable, .. } = self.members[&id];
            (
                primary != Some(name),
                self.active != Some(id),
                !may_enable,
                self.preferred != Some(mac),
            )
        });
        best.map(|(id, _)| id)
    }

    /// The mode in force; none while the bond waits for LACP.
    fn mode(&self) -> Option<Mode> {
        match (self.negotiation, self.settings.mode) {
            (Negotiation::Configured { falls_back }, _) => falls_back.then_some(Mode::ActiveBackup),
            (Negotiation::Off, Mode::BalanceTcp) => None,
            (_, mode) => Some(mode),
        }
    }

    pub fn roles(&self) -> Roles {
        let (mode, is_agreed) = (self.mode(), self.negotiation == Negotiation::Negotiated);
        let intake = |id, member: &Member| match mode {
            // The far end may use a link before our delay is over.
            Some(_) if !member.is_enabled && !member.may_enable => Intake::Nothing,
            Some(_) if is_agreed || self.active == Some(id) => Intake::Everything,
            Some(Mode::BalanceSlb) if self.settings.all_members_active => Intake::Everything,
            Some(Mode::BalanceSlb) => Intake::Unicast,
            _ => Intake::Nothing,
        };
        Roles {
            mode: mode.unwrap_or_default(),
            basis: self.settings.basis,
            active: mode.and(self.active),
            intakes: self.members.iter().map(|(id, member)| (*id, intake(*id, member))).collect(),
            hears_echoes: mode == Some(Mode::BalanceSlb) && !is_agreed,
        }
    }

    pub fn owners(&self) -> &Owners {
        self.buckets.owners()
    }

    /// All zero while no member is active.
    pub fn active_mac(&self) -> Mac {
        self.active.and_then(|id| self.members.get(&id)).map_or([0; 6], |member| member.mac)
    }

    fn named(&mut self, name: &str) -> Result<(MemberId, &mut Member), &'static str> {
        let found = self.members.iter_mut().find(|(_, member)| member.name == name);
        found.map(|(id, member)| (*id, member)).ok_or("no such member")
    }

    /// Holds until the member's link changes.
    pub fn force(&mut self, name: &str, is_enabled: bool) -> Result<(), &'static str> {
        let (_, member) = self.named(name)?;
        (member.is_enabled, member.follows_at) = (is_enabled, None);
        Ok(())
    }

    /// Returns whether that is a change.
    pub fn activate(&mut self, name: &str) -> Result<bool, &'static str> {
        match self.named(name)? {
            (id, Member { is_enabled: true, .. }) => Ok(self.active.replace(id) != Some(id)),
            _ => Err("cannot make disabled member active"),
        }
    }

    pub fn migrate(&mut self, bucket: u8, name: &str) -> Result<(), &'static str> {
        if self.settings.mode != Mode::BalanceSlb {
            return Err("not an SLB bond");
        }
        let (id, Member { is_enabled: true, .. }) = self.named(name)? else {
            return Err("cannot migrate to disabled member");
        };
        self.buckets.assign(bucket, id);
        Ok(())
    }
}
