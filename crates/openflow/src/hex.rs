//! Hexadecimal dumps, for printed messages and for errors in decoding.

/// Sixteen bytes a line, after their offset and perhaps before their ASCII.
pub fn hex_dump(bytes: &[u8], with_ascii: bool) -> String {
    let line = |(index, row): (usize, &[u8])| {
        let byte = |(at, byte)| format!("{byte:02x}{}", if at == 7 { '-' } else { ' ' });
        let hex: String = row.iter().enumerate().map(byte).collect();
        let shown = |byte: &u8| if (32..127).contains(byte) { char::from(*byte) } else { '.' };
        let ascii: String = row.iter().map(shown).collect();
        match with_ascii {
            true => format!("{:08x}  {hex:48}|{ascii:16}|\n", 16 * index),
            false => format!("{:08x}  {}\n", 16 * index, hex.trim_end_matches([' ', '-'])),
        }
    };
    bytes.chunks(16).enumerate().map(line).collect()
}
