//! NXM and OXM entries as they are on the wire, as in `NXM_OF_ETH_TYPE(0800), NXM_NX_REG0_W(01/03)`.

use flow::field::Code;
use flow::text::{HexBytes, Result, parse_hex_bytes};
use flow::{Field, Version, parse_error};

use crate::codec::{Reader, oxm};

const COOKIE: Code = Code {
    name: "NXM_NX_COOKIE",
    class: oxm::COOKIE.0,
    number: oxm::COOKIE.1,
    experimenter: 0,
    since: Version::V10,
};

fn codes() -> impl Iterator<Item = &'static Code> {
    Field::ALL.iter().flat_map(|field| field.info().codes).chain([&COOKIE])
}

pub fn entries_text(bytes: &[u8]) -> String {
    let (mut reader, mut entries) = (Reader::new(bytes, crate::Error::OFPBMC_BAD_LEN), Vec::new());
    while !reader.rest.is_empty() {
        let left = reader.rest.len();
        let Ok(entry) = entry_text(&mut reader) else {
            entries.push(format!("<{left} invalid bytes>"));
            break;
        };
        entries.push(entry);
    }
    if entries.is_empty() { "<any>".into() } else { entries.join(", ") }
}

fn entry_text(reader: &mut Reader) -> crate::Result<String> {
    let header @ [high, low, number, len] = reader.array()?;
    let mut body = Reader { rest: reader.take(len.into())?, ..*reader };
    let class = u16::from_be_bytes([high, low]);
    let experimenter = if class == Code::EXPERIMENTER { body.get()? } else { 0 };
    let code = codes()
        .find(|it| (it.class, it.number, it.experimenter) == (class, number >> 1, experimenter));
    // The cookie shares its number with a shorter field.
    let code = if (class, number >> 1) == oxm::COOKIE && len >= 8 { Some(&COOKIE) } else { code };
    let name = code.map_or_else(|| HexBytes(&header).to_string(), |code| code.name.into());
    if number & 1 == 0 {
        return Ok(format!("{name}({})", HexBytes(body.rest)));
    }
    let (value, mask) = body.rest.split_at(body.rest.len() / 2);
    Ok(format!(
        "{name}{}({}/{})",
        if code.is_some() { "_W" } else { "" },
        HexBytes(value),
        HexBytes(mask)
    ))
}

/// Reads what [`entries_text`] prints. A header may also be given in hexadecimal.
pub fn parse_entries(text: &str) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for (name, payload) in flow::text::pairs(text).filter(|(name, _)| *name != "<any>") {
        let payload = parse_hex_bytes(&payload.replace('/', " "))
            .ok_or_else(|| parse_error!("{payload}: bad hex digit in {name}"))?;
        let (plain, has_mask) = name.strip_suffix("_W").map_or((name, false), |name| (name, true));
        let mut header = match codes().find(|code| code.name == plain) {
            Some(code) => {
                let start =
                    [code.class.to_be_bytes(), [code.number << 1 | u8::from(has_mask), 0]].concat();
                let experimenter =
                    (code.experimenter != 0).then_some(code.experimenter.to_be_bytes());
                start.into_iter().chain(experimenter.into_iter().flatten()).collect()
            }
            None => (parse_hex_bytes(name).filter(|header| matches!(header.len(), 4 | 8)))
                .ok_or_else(|| parse_error!("unknown field `{name}'"))?,
        };
        header[3] = u8::try_from(header.len() - 4 + payload.len())
            .map_err(|_| parse_error!("{name}: too long"))?;
        out.extend(header.into_iter().chain(payload));
    }
    Ok(out)
}
