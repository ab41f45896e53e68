//! Choosing port numbers.

use std::collections::{BTreeMap, BTreeSet};

use flow::PortNo;
use megaflow::Port;

/// Numbers above this are left for ports that ask for them, until the lower ones run out.
const LAST_AUTOMATIC: u16 = 32767;

/// The OpenFlow numbers of one bridge.
pub struct OpenFlowNumbers {
    holders: BTreeMap<PortNo, String>,
    last_chosen: u16,
    /// The interfaces that asked for a number which another one had asked for first.
    pub waiting: BTreeSet<String>,
}

impl OpenFlowNumbers {
    pub fn after(last_chosen: u16) -> Self {
        Self { holders: BTreeMap::new(), last_chosen, waiting: BTreeSet::new() }
    }

    pub fn last_chosen(&self) -> u16 {
        self.last_chosen
    }

    pub fn holder(&self, number: PortNo) -> Option<&str> {
        self.holders.get(&number).map(String::as_str)
    }

    pub fn holders(&self) -> impl Iterator<Item = &str> {
        self.holders.values().map(String::as_str)
    }

    /// Counts on from a number that an earlier run chose, since rules may still name it.
    pub fn skip_past(&mut self, number: PortNo) {
        if number.0 <= LAST_AUTOMATIC {
            self.last_chosen = self.last_chosen.max(number.0);
        }
    }

    /// Takes the first free number of `wishes`, or else counts on from the last one chosen, so that
    /// rules for a port that has gone do not soon apply to a new one.
    pub fn take(&mut self, name: &str, wishes: impl IntoIterator<Item = PortNo>) -> Option<PortNo> {
        let is_free = |number: &PortNo| !self.holders.contains_key(number);
        let number = wishes.into_iter().find(is_free).or_else(|| {
            let number = (self.last_chosen.saturating_add(1)..=LAST_AUTOMATIC)
                .chain(1..PortNo::MAX.0)
                .map(PortNo)
                .find(is_free)?;
            self.last_chosen = number.0;
            Some(number)
        })?;
        self.holders.insert(number, name.to_owned());
        Some(number)
    }

    pub fn release(&mut self, number: PortNo) {
        self.holders.remove(&number);
    }
}

/// The datapath's numbers, which all bridges share.
pub struct DatapathNumbers {
    /// The free numbers below `untouched`.
    gaps: BTreeSet<Port>,
    untouched: Port,
}

impl Default for DatapathNumbers {
    fn default() -> Self {
        Self { gaps: BTreeSet::new(), untouched: 1 }
    }
}

impl DatapathNumbers {
    /// The lowest free number. On a dummy bridge `pN` gets N and `brN` 100 + N if they can, which
    /// makes traces easy to read.
    pub fn take(&mut self, name: &str, on_dummy_bridge: bool) -> Option<Port> {
        let base = if on_dummy_bridge && name.starts_with("br") { 100 } else { 0 };
        let digits = name.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty());
        let wish = digits
            .filter(|_| on_dummy_bridge)
            .and_then(|digits| digits.parse::<Port>().ok()?.checked_add(base));
        let number = wish
            .filter(|wish| self.first_free(*wish) == Some(*wish))
            .or_else(|| self.first_free(base))?;
        Some(self.claim(number))
    }

    /// For a port that the datapath never shows, a number that no dummy port is likely to want.
    pub fn take_hidden(&mut self, on_dummy_bridge: bool) -> Option<Port> {
        self.first_free(if on_dummy_bridge { 1000 } else { 0 }).map(|number| self.claim(number))
    }

    pub fn take_exactly(&mut self, number: Port) -> Option<Port> {
        (self.first_free(number) == Some(number)).then(|| self.claim(number))
    }

    fn claim(&mut self, number: Port) -> Port {
        self.gaps.remove(&number);
        self.gaps.extend(self.untouched..number);
        self.untouched = self.untouched.max(number + 1);
        number
    }

    fn first_free(&self, from: Port) -> Option<Port> {
        let number = self.gaps.range(from..).next().copied().unwrap_or(self.untouched.max(from));
        (number < PortNo::MAX.0).then_some(number)
    }

    pub fn release(&mut self, number: Port) {
        self.gaps.insert(number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn openflow_numbers_are_not_reused_until_they_wrap() {
        let mut numbers = OpenFlowNumbers::after(0);
        assert_eq!(numbers.take("a", [PortNo(2)]), Some(PortNo(2)));
        assert_eq!(numbers.take("b", [PortNo(2)]), Some(PortNo(1)));
        numbers.release(PortNo(1));
        assert_eq!(numbers.take("c", []), Some(PortNo(3)));
        numbers.last_chosen = LAST_AUTOMATIC;
        assert_eq!(numbers.take("d", []), Some(PortNo(1)));
    }

    #[test]
    fn dummy_names_choose_datapath_numbers() {
        let mut numbers = DatapathNumbers::default();
        let names = ["br0", "p7", "eth7", "br-int", "p0", "br5", "p99999", "p65535"];
        assert_eq!(
            names.map(|name| numbers.take(name, true).unwrap()),
            [100, 7, 1, 101, 2, 105, 3, 4]
        );
        numbers.release(2);
        assert_eq!([numbers.take("p9", false), numbers.take("br9", false)], [Some(2), Some(5)]);
    }

    #[test]
    fn there_are_so_many_numbers() {
        let (mut openflow, mut datapath) = (OpenFlowNumbers::after(0), DatapathNumbers::default());
        // Choosing among the upper numbers searches them all, so only the last is left to choice.
        (1..65_279).for_each(|number| _ = openflow.take("p", [PortNo(number)]));
        assert_eq!([(); 2].map(|()| openflow.take("p", [])), [Some(PortNo(65_279)), None]);
        assert_eq!((0..70_000).map_while(|_| datapath.take("p", false)).count(), 65_279);
    }
}
