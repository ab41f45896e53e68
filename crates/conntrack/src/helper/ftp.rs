//! The FTP commands and replies that offer a data connection (RFC 959 and RFC 2428).

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    /// `h1,h2,h3,h4,p1,p2`, after `PORT` or `227`.
    Numbers,
    /// `|family|address|port|` with this delimiter, after `EPRT` or, with the port alone, `229`.
    Extended(char),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Offer {
    /// None stands for the sender's.
    pub address: Option<IpAddr>,
    pub port: u16,
    /// Where the address and the port are in the payload.
    pub place: Range<usize>,
    form: Form,
}

impl Offer {
    /// The first offer among the whole lines of a payload.
    pub fn find(payload: &[u8], from_server: bool) -> Option<Self> {
        let mut end = 0;
        payload.split_inclusive(|byte| *byte == b'\n').find_map(|line| {
            let start = end;
            end += line.len();
            let text = str::from_utf8(line).ok()?.strip_suffix('\n')?;
            let offer = Self::in_line(text, from_server).filter(|offer| offer.port != 0)?;
            Some(Self { place: start + offer.place.start..start + offer.place.end, ..offer })
        })
    }

    fn in_line(line: &str, from_server: bool) -> Option<Self> {
        let (word, rest) = line.split_once(' ')?;
        let after_word = word.len() + 1;
        match (word.to_ascii_uppercase().as_str(), from_server) {
            ("PORT", false) | ("227", true) => {
                Self::numbers(line, after_word + rest.find(|c: char| c.is_ascii_digit())?)
            }
            ("EPRT", false) => Self::extended(line, after_word),
            ("229", true) => Self::extended(line, after_word + rest.find('(')? + 1),
            _ => None,
        }
    }

    fn numbers(line: &str, start: usize) -> Option<Self> {
        let text = line[start..].split(|c: char| !c.is_ascii_digit() && c != ',').next()?;
        let numbers: Option<Vec<u8>> = text.split(',').map(|number| number.parse().ok()).collect();
        let [a, b, c, d, high, low] = numbers?[..] else { return None };
        Some(Self {
            address: Some(Ipv4Addr::new(a, b, c, d).into()),
            port: u16::from_be_bytes([high, low]),
            place: start..start + text.len(),
            form: Form::Numbers,
        })
    }

    fn extended(line: &str, start: usize) -> Option<Self> {
        let delimiter = line[start..].chars().next().filter(char::is_ascii_punctuation)?;
        let fields: Vec<_> = line[start + 1..].splitn(4, delimiter).collect();
        let [_, address, port, rest] = fields[..] else { return None };
        Some(Self {
            address: if address.is_empty() { None } else { Some(address.parse().ok()?) },
            port: port.parse().ok()?,
            place: start..line.len() - rest.len(),
            form: Form::Extended(delimiter),
        })
    }

    /// What to put in its place to offer another address and port.
    pub fn text(&self, address: IpAddr, port: u16) -> String {
        match self.form {
            Form::Numbers => {
                format!("{},{},{}", address.to_string().replace('.', ","), port >> 8, port & 0xff)
            }
            Form::Extended(d) if self.address.is_none() => format!("{d}{d}{d}{port}{d}"),
            Form::Extended(d) => {
                format!("{d}{}{d}{address}{d}{port}{d}", if address.is_ipv4() { 1 } else { 2 })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(payload: &str, from_server: bool, address: &str) -> Option<String> {
        let offer = Offer::find(payload.as_bytes(), from_server)?;
        let mut payload = payload.to_owned();
        payload
            .replace_range(offer.place.clone(), &offer.text(address.parse().ok()?, offer.port + 1));
        Some(payload)
    }

    #[test]
    fn each_form_is_found_and_rewritten() {
        for (payload, from_server, address, expected) in [
            (
                "TYPE I\r\nport 10,0,0,1,4,1\r\n",
                false,
                "192.0.2.77",
                "TYPE I\r\nport 192,0,2,77,4,2\r\n",
            ),
            (
                "227 Passive (10,0,0,1,4,255).\r\n",
                true,
                "1.2.3.4",
                "227 Passive (1,2,3,4,5,0).\r\n",
            ),
            ("EPRT |2|fd00::1|5282|\r\n", false, "2001:db8::9", "EPRT |2|2001:db8::9|5283|\r\n"),
            ("229 Extended (!!!6446!)\r\n", true, "1.2.3.4", "229 Extended (!!!6447!)\r\n"),
        ] {
            assert_eq!(rewritten(payload, from_server, address).as_deref(), Some(expected));
            assert_eq!(rewritten(payload, !from_server, address), None);
        }
    }

    #[test]
    fn malformed_and_unfinished_lines_offer_nothing() {
        for payload in [
            "PORT 10,0,0,1,4,1",
            "PORT 10,0,0,256,4,1\n",
            "PORT 1,2\n",
            "EPRT é\n",
            "EPRT |1|x|5|\n",
            "EPRT \n",
        ] {
            assert_eq!(Offer::find(payload.as_bytes(), false), None, "{payload}");
        }
    }
}
