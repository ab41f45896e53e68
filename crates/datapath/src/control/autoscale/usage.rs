//! How the machine's cores have spent their time, and how many of them the threads may take.

use std::collections::BTreeMap;
use std::time::Duration;
use std::{fs, thread};

use nix::unistd::{SysconfVar, sysconf};

/// A core's times since boot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct CoreTimes {
    pub idle: Duration,
    /// In programs and their system calls. Interrupts are left out: those that a poll-mode thread
    /// raises by sending would follow it to any core.
    pub programs: Duration,
    pub total: Duration,
}

/// Nothing if `/proc` cannot be read.
pub(super) fn core_times() -> Option<BTreeMap<usize, CoreTimes>> {
    let tick = Duration::from_secs(1) / u32::try_from(sysconf(SysconfVar::CLK_TCK).ok()??).ok()?;
    Some(fs::read_to_string("/proc/stat").ok()?.lines().filter_map(|it| parse(it, tick)).collect())
}

fn parse(line: &str, tick: Duration) -> Option<(usize, CoreTimes)> {
    let mut words = line.strip_prefix("cpu")?.split(' ');
    let core = words.next()?.parse().ok()?;
    let mut next = || Some(tick.mul_f64(words.next()?.parse::<u64>().ok()? as f64));
    let (programs, idle) = (next()? + next()? + next()?, next()? + next()?);
    // Hard and soft interrupts, and what a hypervisor has taken.
    let rest = next()? + next()? + next()?;
    Some((core, CoreTimes { idle, programs, total: programs + idle + rest }))
}

/// The most threads for the process's cpuset and CPU quota.
pub(super) fn max_threads() -> usize {
    share_of(thread::available_parallelism().map_or(1, usize::from))
}

/// Half, but two where there are two: one busy port must not halve another's rate.
fn share_of(cores: usize) -> usize {
    (cores / 2).max(cores.min(2))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_lines_of_single_cores_are_read() {
        let read = |line| parse(line, Duration::from_secs(1));
        let [programs, idle, total] = [7, 24, 255].map(Duration::from_secs);
        assert_eq!(
            read("cpu12 1 2 4 8 16 32 64 128 1 0"),
            Some((12, CoreTimes { idle, programs, total }))
        );
        assert_eq!(["cpu  1 2 4 8 16 32 64 128 1 0", "cpu3 1 2", "intr 5"].map(read), [None; 3]);
    }

    #[test]
    fn the_threads_take_half_of_the_cores() {
        assert_eq!([1, 2, 3, 5, 6, 64].map(share_of), [1, 2, 2, 2, 3, 32]);
    }
}
