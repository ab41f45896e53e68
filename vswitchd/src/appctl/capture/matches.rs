//! An OpenFlow match as a capture's filter.

use flow::text::{Names, pairs, parse_match_term};
use flow::{Block, Key, Match, PackedMatch, slot};

pub fn parse_match(text: &str, names: &Names) -> Result<PackedMatch, String> {
    let mut filter = Match::default();
    for (key, value) in pairs(text) {
        if !parse_match_term(&mut filter, key, value, names).map_err(|error| error.0)? {
            return Err(format!("unknown keyword {key}"));
        }
        if reads_metadata(&filter) {
            return Err(format!("{key}: a capture sees only a packet's headers and in_port"));
        }
    }
    if filter.normalize() {
        return Err(format!(
            "{text}: a field lacks its protocol, as tp_dst does without tcp or udp"
        ));
    }
    Ok(filter.pack())
}

fn reads_metadata(filter: &Match) -> bool {
    use slot::*;
    let mut mask = filter.mask;
    if filter.value.get(PACKET_TYPE) == 0 {
        mask.set(PACKET_TYPE, 0u8);
    }
    let slots = [CT_STATE, CT_ZONE, CT_NW_PROTO, RECIRC_ID, DP_HASH, PKT_MARK, SKB_PRIORITY];
    let blocks = [Block::Conntrack.words(), Block::Tunnel.words(), Key::PACKET_WORDS..Key::WORDS];
    !filter.tlvs.is_empty()
        || slots.into_iter().any(|slot| mask.get(slot) != 0)
        || blocks.into_iter().flatten().any(|word| mask.words[word] != 0)
}
