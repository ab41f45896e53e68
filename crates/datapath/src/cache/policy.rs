//! Decides, for one receive queue, which cache levels pay for themselves.

/// The levels that a batch uses, besides the classifier.
#[derive(Clone, Copy, Debug)]
pub struct Levels {
    pub connections: bool,
    pub emc: bool,
    /// One EMC miss in this many is inserted.
    pub emc_inv_prob: u32,
    /// A vacant entry is always filled, whatever `emc_inv_prob` says.
    pub emc_fills_vacancies: bool,
    pub smc: bool,
}

impl Levels {
    pub const CLASSIFIER_ONLY: Self = Self {
        connections: false,
        emc: false,
        emc_inv_prob: 0,
        emc_fills_vacancies: false,
        smc: false,
    };
}

/// How many packets each level found a flow for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hits {
    /// Each of these stands for all passes of its packet.
    pub connection: u64,
    pub emc: u64,
    pub smc: u64,
    pub megaflow: u64,
    /// Subtables probed for the `megaflow` hits.
    pub probes: u64,
    /// Times that the autovalidator saw two implementations disagree.
    pub disagreed: u64,
}

impl std::ops::AddAssign for Hits {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.connection += other.connection;
        self.emc += other.emc;
        self.smc += other.smc;
        self.megaflow += other.megaflow;
        self.probes += other.probes;
        self.disagreed += other.disagreed;
    }
}

/// The operator's overrides. What is unset tunes itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Overrides {
    /// One EMC miss in this many is inserted; zero turns the EMC off.
    pub emc_insert_inv_prob: Option<u32>,
    pub smc: Option<bool>,
    pub connections: Option<bool>,
}

/// How seldom a self-tuning EMC gives a live entry's place to a newcomer.
const EMC_REPLACE_INV_PROB: u32 = 32;
/// A level that failed its trial rests for this many trials' worth of packets.
const REST: u64 = 48;

pub struct Policy {
    connections: LevelTuner,
    emc: LevelTuner,
    smc: LevelTuner,
}

impl Default for Policy {
    /// A trial is long enough to fill the EMC or the SMC.
    fn default() -> Self {
        Self {
            connections: LevelTuner::new(1 << 16),
            emc: LevelTuner::new(1 << 16),
            smc: LevelTuner::new(1 << 20),
        }
    }
}

impl Policy {
    #[inline]
    pub fn levels(&self, overrides: Overrides, port_emc: Option<bool>) -> Levels {
        let forced = overrides.emc_insert_inv_prob.is_some() || port_emc == Some(true);
        let inv_prob = overrides.emc_insert_inv_prob.unwrap_or(EMC_REPLACE_INV_PROB);
        Levels {
            connections: overrides.connections.unwrap_or(self.connections.is_on()),
            emc: port_emc != Some(false) && inv_prob != 0 && (forced || self.emc.is_on()),
            emc_inv_prob: inv_prob,
            emc_fills_vacancies: overrides.emc_insert_inv_prob.is_none(),
            smc: overrides.smc.unwrap_or(self.smc.is_on()),
        }
    }

    /// Learns from a batch of `packets` on a port that has `subtables` subtables.
    #[inline]
    pub fn observe(&mut self, packets: u64, hits: &Hits, subtables: usize) {
        let packets = packets - hits.connection;
        // An EMC hit saves little more than a miss in it costs.
        self.emc.observe(packets, hits.emc, |probed, hit| 4 * hit >= 3 * probed);
        // An SMC probe costs about as much as one subtable, and a hit saves half of them.
        let saved = subtables as u64 + 1;
        self.smc.observe(packets - hits.emc, hits.smc, |probed, hit| hit * saved > 2 * probed);
    }

    /// Learns from a batch of `packets`, of which `useful` ones have hit or made an entry of the
    /// connection cache. Making one counts, since a million take longer to fill than any trial.
    #[inline]
    pub fn observe_connections(&mut self, packets: u64, useful: u64) {
        // A hit saves about thirty times what a miss costs.
        self.connections.observe(packets, useful, |probed, useful| 32 * useful >= probed);
    }
}

struct LevelTuner {
    trial: u64,
    /// Packets left until the next trial.
    rest: u64,
    probed: u64,
    hit: u64,
    /// The level has had one trial's time to fill.
    warm: bool,
}

impl LevelTuner {
    fn new(trial: u64) -> Self {
        Self { trial, rest: 0, probed: 0, hit: 0, warm: false }
    }

    fn is_on(&self) -> bool {
        self.rest == 0
    }

    #[inline]
    fn observe(&mut self, probed: u64, hit: u64, pays: impl FnOnce(u64, u64) -> bool) {
        if !self.is_on() {
            self.rest = self.rest.saturating_sub(probed);
            return;
        }
        self.probed += probed;
        self.hit += hit;
        if self.probed >= self.trial {
            let pays = pays(self.probed, self.hit);
            let rest = if !pays && self.warm { REST * self.trial } else { 0 };
            // One bad trial after a good one may be a change of traffic, so it counts as warming up.
            *self = Self { rest, warm: !pays && !self.warm, ..Self::new(self.trial) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feed(policy: &mut Policy, batches: u64, hits: Hits, subtables: usize) -> Levels {
        (0..batches).for_each(|_| policy.observe(64, &hits, subtables));
        policy.levels(Overrides::default(), None)
    }

    #[test]
    fn a_level_that_misses_rests_and_is_tried_again() {
        let mut policy = Policy::default();
        let smc_only = Hits { smc: 64, ..Hits::default() };
        let levels = feed(&mut policy, 40_000, smc_only, 8);
        assert!(!levels.emc && levels.smc);
        assert!(feed(&mut policy, 11_500, smc_only, 8).emc);
    }

    #[test]
    fn the_smc_does_not_pay_in_front_of_one_subtable() {
        assert!(!feed(&mut Policy::default(), 40_000, Hits { smc: 64, ..Hits::default() }, 1).smc);
    }

    #[test]
    fn the_connection_cache_rests_unless_a_few_packets_gain_by_it() {
        for (useful, stays_on) in [(1, false), (2, true)] {
            let mut policy = Policy::default();
            (0..3000).for_each(|_| policy.observe_connections(64, useful));
            assert_eq!(policy.levels(Overrides::default(), None).connections, stays_on);
        }
    }

    #[test]
    fn overrides_beat_the_hit_rate() {
        let mut policy = Policy::default();
        feed(&mut policy, 40_000, Hits::default(), 1);
        let on = policy.levels(
            Overrides { emc_insert_inv_prob: Some(5), smc: Some(true), connections: None },
            None,
        );
        assert!(on.emc && on.smc && on.emc_inv_prob == 5);
        assert!(policy.levels(Overrides::default(), Some(true)).emc);
        let off = Overrides { emc_insert_inv_prob: Some(0), smc: Some(false), connections: None };
        let off = Policy::default().levels(off, Some(true));
        assert!(!off.emc && !off.smc);
    }
}
