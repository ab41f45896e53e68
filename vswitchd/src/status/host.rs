//! The `statistics` column of the Open_vSwitch table: the load on the host, and on its daemons.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use nix::sys::statvfs::statvfs;
use nix::unistd::{SysconfVar, sysconf};

/// What cannot be found out is left out.
pub fn statistics(run_dir: &Path) -> BTreeMap<String, String> {
    let read = |path| fs::read_to_string(path).ok();
    let load = read("/proc/loadavg").map(|text| Vec::from_iter(text.split(' ').take(3)).join(","));
    let facts = [
        ("cpu", constant(SysconfVar::_NPROCESSORS_ONLN).map(|count| count.to_string())),
        ("load_average", load),
        ("memory", read("/proc/meminfo").and_then(|text| memory(&text))),
        ("file_systems", read("/proc/mounts").and_then(|text| file_systems(&text))),
    ];
    let facts = facts.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?)));
    let files = fs::read_dir(run_dir).into_iter().flatten().flatten();
    facts.chain(files.filter_map(|file| daemon(&file.path()))).collect()
}

fn constant(name: SysconfVar) -> Option<u64> {
    sysconf(name).ok()??.try_into().ok().filter(|value| *value > 0)
}

fn list<const N: usize>(numbers: [u64; N]) -> String {
    numbers.map(|number| number.to_string()).join(",")
}

/// In KiB: all memory, that in use, the part of that which can be freed, all swap, and that in use.
fn memory(meminfo: &str) -> Option<String> {
    let get = |name: &str| -> Option<u64> {
        let rest = meminfo.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
        rest.split_whitespace().next()?.parse().ok()
    };
    let (total, swap) = (get("MemTotal")?, get("SwapTotal")?);
    let used = total.saturating_sub(get("MemFree")?);
    let cached = (get("Buffers")? + get("Cached")?).min(used);
    Some(list([total, used, cached, swap, swap.saturating_sub(get("SwapFree")?)]))
}

/// Those on local disks that can be written. Asking a network's could block.
fn file_systems(mounts: &str) -> Option<String> {
    let describe = |line: &str| {
        let [device, place, _, options, ..] = Vec::from_iter(line.split(' '))[..] else {
            return None;
        };
        if !device.starts_with("/dev/") || options.split(',').all(|option| option != "rw") {
            return None;
        }
        let place = place.replace("\\040", " ");
        let space = statvfs(place.as_str()).ok()?;
        let [total, free] = [space.blocks(), space.blocks_free()]
            .map(|blocks| blocks * space.fragment_size() / 1024);
        Some(format!(
            "{},{}",
            place.replace([' ', ','], "_"),
            list([total, total.saturating_sub(free)])
        ))
    };
    let all = Vec::from_iter(mounts.lines().filter_map(describe)).join(" ");
    Some(all).filter(|all| !all.is_empty())
}

/// The key and value for the process that holds a pidfile.
fn daemon(path: &Path) -> Option<(String, String)> {
    let name = path.file_name()?.to_str()?.strip_suffix(".pid")?;
    let pid = runtime::pidfile::owner(path).ok()?;
    let process = Process::read(pid.try_into().ok()?)?;
    // Another daemon's monitor does not tell how often it has been at work.
    let is_own = pid.cast_unsigned() == std::process::id();
    let restarts = if is_own { runtime::daemon::restarts().into() } else { 0 };
    let first_age = if restarts > 0 { Process::read(process.parent)?.age } else { process.age };
    let Process { size, resident, busy, age, .. } = process;
    Some((format!("process_{name}"), list([size, resident, busy, restarts, first_age, age])))
}

/// Sizes are in KiB, and times in milliseconds.
struct Process {
    parent: u64,
    size: u64,
    resident: u64,
    busy: u64,
    age: u64,
}

impl Process {
    fn read(pid: u64) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // As proc(5) numbers them. The second is the name, which may hold anything.
        let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        let millis = |ticks: u64| Some(1000 * ticks / constant(SysconfVar::CLK_TCK)?);
        let uptime: f64 =
            fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
        Some(Self {
            parent: field(4)?,
            size: field(23)? / 1024,
            resident: field(24)? * constant(SysconfVar::PAGE_SIZE)? / 1024,
            busy: millis(field(14)? + field(15)?)?,
            age: ((1000.0 * uptime) as u64).saturating_sub(millis(field(22)?)?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_and_mounts_are_read_as_linux_writes_them() {
        let meminfo = "MemTotal:  1000 kB\nMemFree:  300 kB\nBuffers:  10 kB\nSwapCached:  7 kB\n\
                       Cached:  90 kB\nSwapTotal:  50 kB\nSwapFree:  45 kB\n";
        assert_eq!(memory(meminfo).as_deref(), Some("1000,700,100,50,5"));
        assert_eq!(memory("MemTotal: many"), None);
        let mounts = "server:/x / nfs rw 0 0\n/dev/a / ext4 ro,relatime 0 0\nshort\n";
        assert_eq!(file_systems(mounts), None);
        assert!(file_systems("/dev/a / ext4 rw,relatime 0 0").unwrap().starts_with("/,"));
    }
}
