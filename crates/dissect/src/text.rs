//! Packets in hexadecimal: a line each, or dumped in rows.

use std::io::{BufRead, Read};

use flow::text::parse_hex_bytes;

/// The longest line, and the longest packet of a dump.
const MAX_TEXT: usize = 1 << 20;

pub(crate) fn read_text(
    mut input: impl BufRead,
    mut visit: impl FnMut(Vec<u8>),
) -> Result<(), String> {
    let (mut dumped, mut number) = (Vec::new(), 0_u64);
    loop {
        let mut text = Vec::new();
        let read = input.by_ref().take(MAX_TEXT as u64).read_until(b'\n', &mut text);
        let len = read.map_err(|error| error.to_string())?;
        for line in String::from_utf8_lossy(&text).trim_end().split('\r') {
            number += 1;
            let line = line.split('#').next().unwrap_or_default().trim();
            let ends_dump = !dumped.is_empty() && offset(line) == Some(dumped.len());
            let line = if ends_dump || is_tcpdump_summary(line) { "" } else { line };
            let row = row(line);
            if row.is_none_or(|(offset, _)| offset == 0) && !dumped.is_empty() {
                visit(std::mem::take(&mut dumped));
            }
            let digits = row.map_or(line, |(_, row)| row).replace(['-', ':'], " ");
            let bytes = parse_hex_bytes(&digits).ok_or_else(|| {
                format!("line {number} is not hexadecimal, nor is this a pcap or pcapng file")
            })?;
            match row {
                _ if len == 0 => return Ok(()),
                _ if len.max(dumped.len()) >= MAX_TEXT => {
                    return Err(format!("line {number} is too long"));
                }
                Some((offset, _)) if offset == dumped.len() => dumped.extend(bytes),
                Some(_) => {
                    return Err(format!("line {number} does not go on where the last one ended"));
                }
                None if bytes.is_empty() => {}
                None => visit(bytes),
            }
        }
    }
}

fn offset(word: &str) -> Option<usize> {
    let digits = word.strip_prefix("0x").unwrap_or(word);
    usize::from_str_radix(digits, 16).ok().filter(|_| (4..=8).contains(&digits.len()))
}

/// The offset and the bytes of a row of a dump, without the characters beside them.
fn row(line: &str) -> Option<(usize, &str)> {
    /// `hexdump -C` leaves a gap after eight bytes.
    const HALF: usize = "00 01 02 03 04 05 06 07".len();
    let (first, rest) = line.split_once(' ')?;
    let bytes = rest.split('|').next()?.trim();
    let is_gap = |at: usize| at == HALF && !bytes[at..].starts_with("   ");
    let end = bytes.match_indices("  ").find(|(at, _)| !is_gap(*at));
    let bytes = end.map_or(bytes, |(at, _)| &bytes[..at]);
    // Without one of these signs, the first word is part of a packet.
    let is_from_od = first.len() == 6 && bytes.split(' ').all(|word| word.len() == 2);
    let is_set_apart = first.ends_with(':') || rest.starts_with(' ') || is_from_od;
    Some((offset(first.trim_end_matches(':')).filter(|_| is_set_apart)?, bytes))
}

/// Those begin with the time of day.
fn is_tcpdump_summary(line: &str) -> bool {
    matches!(line.as_bytes(), [_, _, b':', _, _, b':', _, _, b'.', ..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dumps_of_common_tools_give_the_same_packets() {
        let packet = b"\0\0^\0#|  abcdef01face";
        let forms = [
            "00005e00237c2020616263646566303166616365",
            "0000 5e00 237c 2020 6162 6364 6566 3031 6661 6365",
            "00000000  00 00 5e 00 23 7c 20 20-61 62 63 64 65 66 30 31\n00000010  66 61 63 65",
            "09:41:07.215066 IP 10.0.0.1 > 10.0.0.2\n\
             \t0x0000:  0000 5e00 237c 2020 6162 6364 6566 3031  ..^.#|..abcdef01\n\
             \t0x0010:  6661 6365                                face",
            "0000  00 00 5e 00 23 7c 20 20 61 62 63 64 65 66 30 31   ..^.#|  abcdef01\n\
             0010  66 61 63 65                                       face\n",
            "00000000: 0000 5e00 237c 2020 6162 6364 6566 3031  ..^.#|  abcdef01\n\
             00000010: 6661 6365                                face",
            "00000000  00 00 5e 00 23 7c 20 20  61 62 63 64 65 66 30 31  |..^.#|  abcdef01|\n\
             00000010  66 61 63 65                                       |face|\n00000014",
            "000000 00 00 5e 00 23 7c 20 20 61 62 63 64 65 66 30 31\n000010 66 61 63 65\n000014",
        ];
        for (form, line_end) in forms.iter().flat_map(|it| [(it, "\n"), (it, "\r\n"), (it, "\r")]) {
            let text = format!("{form}\n{form}").replace('\n', line_end);
            let mut packets = Vec::new();
            read_text(text.as_bytes(), |packet| packets.push(packet)).unwrap();
            assert_eq!(packets, [packet; 2], "{text}");
        }
    }
}
