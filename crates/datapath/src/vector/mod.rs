//! Key extraction and comparison with vector instructions: AVX2 on x86-64 and NEON on aarch64.
//!
//! Each family of processors has a file with its own [`Vector`]. Which frames the vector code takes
//! is decided here, for all of them.

#[cfg_attr(target_arch = "x86_64", path = "avx2.rs")]
#[cfg_attr(target_arch = "aarch64", path = "neon.rs")]
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), path = "absent.rs")]
mod instructions;
#[cfg(test)]
mod tests;

use flow::Key;

pub(crate) use instructions::Vector;

const TCP: usize = 1;
const UDP: usize = 2;

/// By IP protocol, the row of the tables below; zero for those that the scalar code handles.
static KINDS: [u8; 256] = {
    let mut kinds = [0; 256];
    (kinds[6], kinds[17]) = (TCP as u8, UDP as u8);
    kinds
};

/// By what may be a TCP data offset, the shortest IP packet that holds the transport header.
static SHORTEST: [[u32; 16]; 4] = {
    let mut shortest = [[u32::MAX; 16]; 4];
    shortest[UDP] = [28; 16];
    let mut offset = 5;
    while offset < 16 {
        shortest[TCP][offset] = 20 + 4 * offset as u32;
        offset += 1;
    }
    shortest
};

/// The bits of the gathered headers that belong in the key. The IP version makes way for the
/// fragment bits, and only TCP has flags.
static KEPT: [[u64; 4]; 4] = {
    let mut kept = [[u64::MAX, !(0xff << 48), !(0xffff << 16), u64::MAX]; 4];
    kept[TCP][2] = !(0xf0 << 16);
    kept
};

impl Vector {
    /// Extracts the key of a whole TCP or UDP packet over IPv4 without options, with at most one
    /// VLAN tag. Returns false for any other frame.
    #[inline(always)]
    pub fn extract(self, head: &[u8; 64], len: usize, in_port: u16, key: &mut Key) -> bool {
        const PLAIN_IPV4: u32 = u32::from_le_bytes([0x08, 0x00, 0x45, 0]);
        let starts = |at: usize| {
            u32::from_le_bytes([head[at], head[at + 1], head[at + 2], head[at + 3]]) & 0xff_ffff
        };
        if starts(12) == PLAIN_IPV4 {
            self.extract_ipv4::<0>(head, len, in_port, key)
        } else {
            head[12..14] == [0x81, 0x00]
                && starts(16) == PLAIN_IPV4
                && self.extract_ipv4::<4>(head, len, in_port, key)
        }
    }

    #[inline(always)]
    fn extract_ipv4<const TAG: usize>(
        self,
        head: &[u8; 64],
        len: usize,
        in_port: u16,
        key: &mut Key,
    ) -> bool {
        let ip = &head[14 + TAG..];
        let total = usize::from(u16::from_be_bytes([ip[2], ip[3]]));
        let fragmented = u16::from_be_bytes([ip[6], ip[7]]) & 0x3fff != 0;
        // Tables stand in for branches on the protocol, which real traffic makes unpredictable.
        let kind = usize::from(KINDS[usize::from(ip[9])]) % KEPT.len();
        if fragmented
            || total < SHORTEST[kind][usize::from(ip[32] >> 4)] as usize
            || 14 + TAG + total > len
        {
            return false;
        }
        let tag = if TAG == 0 {
            0
        } else {
            u32::from_le_bytes([head[12], head[13], head[14] | 0x10, head[15]])
        };
        key.clear_extension();
        self.gather::<TAG>(head, &KEPT[kind], [in_port.to_be().into(), tag.into()], key);
        true
    }
}
