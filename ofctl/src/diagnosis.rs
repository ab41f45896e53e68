//! Finds the word that is to blame for an error in a line, and what may have been meant.

use std::ops::Range;

use flow::Field;
use flow::action::Form;

/// The words of rules, groups and meters that are neither fields nor actions.
const KEYWORDS: &str = "table priority cookie idle_timeout hard_timeout importance out_port out_group \
    actions send_flow_rem check_overlap reset_counts no_packet_counts no_byte_counts ip ipv6 tcp tcp6 \
    udp udp6 sctp sctp6 icmp icmp6 arp rarp mpls drop normal flood local group_id type bucket bucket_id \
    weight watch_port watch_group selection_method fields kbps pktps burst stats bands rate burst_size";
/// Each term costs one more reading of the line.
const MAX_TERMS: usize = 512;
/// How much of a long line is shown on each side of the word, in characters.
const MARGIN: usize = 50;

/// The places of the pieces of `line[within]` that lie between separators.
fn pieces(
    line: &str,
    within: Range<usize>,
    mut is_separator: impl FnMut(char) -> bool,
) -> Vec<Range<usize>> {
    let mut start = within.start;
    let place = |piece: &str| {
        let place = start..start + piece.len();
        start = place.end + 1;
        place
    };
    line[within]
        .split(|c: char| c.is_ascii() && is_separator(c))
        .map(place)
        .filter(|it| !it.is_empty())
        .collect()
}

/// The terms and actions of `line`, without the `actions=` that introduces the latter.
fn terms(line: &str) -> Vec<Range<usize>> {
    let mut depth = 0usize;
    let all = pieces(line, 0..line.len(), |c| {
        depth = (depth + usize::from(c == '(')).saturating_sub((c == ')').into());
        depth == 0 && matches!(c, ',' | ' ')
    });
    let trim = |mut term: Range<usize>| {
        for prefix in ["bucket=", "bands=", "actions=", "action="] {
            term.start += if line[term.clone()].starts_with(prefix) { prefix.len() } else { 0 };
        }
        (!term.is_empty()).then_some(term)
    };
    all.into_iter().filter_map(trim).take(MAX_TERMS).collect()
}

fn words(line: &str, within: Range<usize>) -> Vec<Range<usize>> {
    let all = pieces(line, within, |c| !c.is_ascii_alphanumeric() && !matches!(c, '_' | '.' | '/'));
    all.into_iter().filter(|word| &line[word.clone()] != ".").collect()
}

fn mentions(message: &str, word: &str) -> bool {
    words(message, 0..message.len()).into_iter().any(|place| message[place] == *word)
}

fn known_words() -> impl Iterator<Item = &'static str> {
    let fields = Field::ALL.iter().map(|field| field.info());
    let fields = fields.flat_map(|info| {
        info.alias.into_iter().chain([info.name]).chain(info.codes.iter().map(|code| code.name))
    });
    let actions = Form::ALL.iter().map(|form| form.name);
    fields.chain(actions).chain(KEYWORDS.split_whitespace())
}

fn is_known(word: &str) -> bool {
    known_words().any(|known| known.eq_ignore_ascii_case(word))
}

pub struct Diagnosis<'a> {
    line: &'a str,
    place: Range<usize>,
    /// Whether the error's message has the word.
    pub is_mentioned: bool,
}

impl<'a> Diagnosis<'a> {
    /// `error_of` reads a line. The term to blame is one without which the error is another.
    pub fn of(
        line: &'a str,
        message: &str,
        error_of: impl Fn(&str) -> Option<String>,
    ) -> Option<Self> {
        let mentioned = |term: &Range<usize>| {
            words(line, term.clone())
                .into_iter()
                .filter(|word| mentions(message, &line[word.clone()]))
                .collect::<Vec<_>>()
        };
        let suspicion = |term: &Range<usize>| {
            let without = error_of(&[&line[..term.start], &line[term.end..]].concat());
            (without.as_deref() != Some(message), !mentioned(term).is_empty(), without.is_none())
        };
        let ranked = terms(line).into_iter().rev().map(|term| (suspicion(&term), term));
        let ((_, is_mentioned, _), term) = (ranked
            .filter(|((_, is_mentioned, cures), _)| *is_mentioned || *cures))
        .max_by_key(|(suspicion, _)| *suspicion)?;
        let unknown: Vec<_> =
            mentioned(&term).into_iter().filter(|word| !is_known(&line[word.clone()])).collect();
        let place =
            unknown.first().zip(unknown.last()).map_or(term, |(first, last)| first.start..last.end);
        Some(Self { line, place, is_mentioned })
    }

    pub fn word(&self) -> &'a str {
        &self.line[self.place.clone()]
    }

    fn suggestion(&self) -> Option<&'static str> {
        let word = self.word().to_lowercase();
        let distance = |known: &'static str| {
            (strsim::damerau_levenshtein(&word, &known.to_lowercase()), known)
        };
        let (distance, nearest) =
            known_words().map(distance).min_by_key(|(distance, _)| *distance)?;
        let is_name = word.starts_with(|c: char| c.is_ascii_alphabetic());
        (is_name && (1..=word.len().div_ceil(3)).contains(&distance)).then_some(nearest)
    }

    /// The line, and under it a mark for the word and any suggestion.
    pub fn underlined(&self) -> String {
        let (before, after) = (&self.line[..self.place.start], &self.line[self.place.end..]);
        let before = match before.char_indices().rev().nth(MARGIN) {
            Some((at, _)) => format!("...{}", &before[at..]),
            None => before.into(),
        };
        let after = after
            .char_indices()
            .nth(MARGIN)
            .map_or(after.into(), |(at, _)| format!("{}...", &after[..at]));
        let shown = format!("{before}{}{after}", self.word()).replace(char::is_control, "?");
        let (indent, mark) =
            (" ".repeat(before.chars().count()), "^".repeat(self.word().chars().count()));
        let hint = self.suggestion().map(|name| format!(" did you mean `{name}`?"));
        format!("    {shown}\n    {indent}{mark}{}", hint.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use flow::text::Names;

    use super::*;

    #[test]
    fn the_faulty_word_is_found_and_a_near_one_suggested() {
        let error_of =
            |line: &str| Some(openflow::text::parse_flow_mod(line, None, Names::NONE).err()?.0);
        for (line, word, suggestion) in [
            ("ip,nw_dts=1.2.3.4,actions=drop", "nw_dts", Some("nw_dst")),
            ("prority=5,tcp,actions=1", "prority", Some("priority")),
            ("tcp,tp_dst=99999,actions=1", "99999", None),
            ("ip,nw_src=1.2.3,nw_dst=1.2.3.4 actions=1", "1.2.3", None),
            ("ip actions=1,resubmti(,2),3", "resubmti", Some("resubmit")),
            ("ip actions=clone(1,set_field:1->rge0)", "rge0", Some("reg0")),
            ("arp actions=2,set_field:1->tcp_dst", "set_field:1->tcp_dst", None),
        ] {
            let diagnosis = Diagnosis::of(line, &error_of(line).unwrap(), error_of).unwrap();
            assert_eq!((diagnosis.word(), diagnosis.suggestion()), (word, suggestion));
        }
    }
}
