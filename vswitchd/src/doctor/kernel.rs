//! Features of the kernel.

use std::io;

use transport::describe;

use super::facts::Facts;
use super::finding::{Finding, Grade};

/// Features that cannot be probed without a device, each with the first Linux release that has it.
const RELEASES: [((u32, u32), Grade, &str); 4] = [
    ((5, 9), Grade::Warn, "attaching XDP for afxdp ports"),
    ((6, 2), Grade::Note, "UDP segmentation on taps"),
    ((6, 6), Grade::Note, "MTUs above 1774 on afxdp ports"),
    ((6, 13), Grade::Note, "coalescing on veths in native XDP mode"),
];

pub fn judge(facts: &Facts) -> Vec<Finding> {
    let xdp = if facts.xdp_ports().next().is_some() { Grade::Fail } else { Grade::Warn };
    #[rustfmt::skip]
    let tried = [
        (facts.tap, Grade::Fail, "/dev/net/tun, for tap ports", "run `modprobe tun`; give a container that device"),
        (facts.packet_socket, Grade::Fail, "AF_PACKET, for system and internal ports", "run `modprobe af_packet`, or use a kernel with CONFIG_PACKET"),
        (facts.nftables, Grade::Fail, "nftables, to shield the host from ports", "run `modprobe nf_tables`, or use a kernel with CONFIG_NF_TABLES_NETDEV"),
        (facts.xdp_socket, xdp, "AF_XDP, for afxdp ports", "use a kernel with CONFIG_XDP_SOCKETS, or type=system"),
        (facts.xdp_program, xdp, "BPF, for the XDP program", "use a kernel with CONFIG_BPF_SYSCALL, or type=system"),
    ];
    let tried = tried.into_iter().map(|(failure, grade, feature, remedy)| match failure {
        None => Finding::ok(feature),
        Some(libc::EPERM | libc::EACCES) => Finding::new(
            Grade::Note,
            format_args!("{feature}: this process may not try it"),
            "run the doctor as root, with the daemon's capabilities",
        ),
        Some(number) => {
            let cause = describe(&io::Error::from_raw_os_error(number));
            Finding::new(grade, format_args!("{feature}: {cause}"), remedy)
        }
    });
    let mut numbers = facts.release.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse);
    let running: (u32, u32) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    let dated = RELEASES.into_iter().map(|(since @ (major, minor), grade, feature)| {
        if running >= since {
            return Finding::ok(feature);
        }
        let remedy = format_args!("use Linux {major}.{minor} or later, unless it was backported");
        Finding::new(grade, format_args!("too old for {feature}"), remedy)
    });
    tried.chain(dated).collect()
}
