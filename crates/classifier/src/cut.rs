//! The question that a branch asks of a key, and how it is chosen.

use flow::{Key, PackedMatch, Term};

const MAX_WIDTH: u32 = 8;
/// How many rules a choice looks at.
const SAMPLE: usize = 96;

/// A run of adjacent bits of one word, in network order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cut {
    word: u8,
    shift: u8,
    width: u8,
}

impl Cut {
    pub fn fanout(self) -> usize {
        1 << self.width
    }

    #[inline]
    fn bits(self, word: u64) -> usize {
        (word.to_be() >> self.shift) as usize & (self.fanout() - 1)
    }

    #[inline]
    pub fn of_key(self, key: &Key) -> usize {
        self.bits(key.words[usize::from(self.word)])
    }

    /// The value and mask that a match has in these bits.
    pub fn of_match(self, matcher: &PackedMatch) -> (usize, usize) {
        let term = matcher.term(self.word.into());
        (self.bits(term.value), self.bits(term.mask))
    }

    /// The child that holds a rule, if the rule fixes every bit of the cut.
    pub fn child_for(self, matcher: &PackedMatch) -> Option<usize> {
        self.child_for_term(matcher.term(self.word.into()))
    }

    fn child_for_term(self, term: Term) -> Option<usize> {
        (self.bits(term.mask) == self.fanout() - 1).then(|| self.bits(term.value))
    }

    /// Adds to `mask` the leading bits of the cut, down to the first that tells `a` from `b`.
    pub fn tell_apart(self, a: usize, b: usize, mask: &mut Key) {
        let prefix = (self.fanout() - 1) & usize::MAX << (a ^ b).ilog2();
        mask.words[usize::from(self.word)] |= u64::from_be((prefix as u64) << self.shift);
    }

    /// The cut that leaves a lookup the fewest rules to consider; none if all rules overlap.
    pub fn choose<'a>(
        rules: impl ExactSizeIterator<Item = &'a PackedMatch> + Clone,
    ) -> Option<Self> {
        let count = rules.len();
        // A leaf holds several rules, so more children would only cost memory.
        let width = (count / 2).max(2).ilog2().min(MAX_WIDTH);
        // An irrational stride keeps the sample out of step with any period in the rules.
        let share = ((SAMPLE as u64) << 32) / count as u64;
        let sampled = |index: usize| u64::from((index as u32).wrapping_mul(0x9e37_79b9)) < share;
        let sample = rules.clone().enumerate().filter(|(index, _)| sampled(*index));
        best_cut(&sample.map(|(_, rule)| rule).collect::<Vec<_>>(), width)
            .or_else(|| best_cut(&rules.collect::<Vec<_>>(), width))
    }
}

fn best_cut(rules: &[&PackedMatch], max_width: u32) -> Option<Cut> {
    let (mut zeros, mut ones) = (Key::ZERO, Key::ZERO);
    for (index, term) in rules.iter().flat_map(|rule| rule.terms()) {
        zeros.words[index] |= term.mask & !term.value;
        ones.words[index] |= term.value;
    }
    let (mut best, mut least) = (None, usize::MAX);
    let (mut terms, mut sizes) = (Vec::with_capacity(rules.len()), [0; 1 << MAX_WIDTH]);
    for (word, disputed) in
        (zeros & ones).words.into_iter().enumerate().filter(|(_, bits)| *bits != 0)
    {
        terms.clear();
        terms.extend(rules.iter().map(|rule| rule.term(word)));
        for cut in candidates(word, disputed.to_be(), max_width) {
            if let Some(cost) = cost(cut, &terms, least, &mut sizes[..cut.fanout()]) {
                (best, least) = (Some(cut), cost);
            }
        }
    }
    best
}

/// Runs that start and end at disputed bits. Leading bits come first, so that they win ties and
/// megaflow masks tend to be short prefixes.
fn candidates(word: usize, disputed: u64, max_width: u32) -> impl Iterator<Item = Cut> {
    (0..64).rev().filter(move |top| disputed >> top & 1 == 1).flat_map(move |top: u32| {
        let mut last_shift = None;
        [max_width, max_width.div_ceil(2), 1].into_iter().filter_map(move |width| {
            let lowest = (top + 1).saturating_sub(width);
            let shift = lowest + (disputed >> lowest).trailing_zeros();
            let cut = Cut { word: word as u8, shift: shift as u8, width: (top + 1 - shift) as u8 };
            (last_shift.replace(shift) != Some(shift)).then_some(cut)
        })
    })
}

/// Proportional to the rules that a lookup still faces after `cut`, if packets resemble the rules.
/// `None` if it is not below `limit`, or if the cut separates no two rules and so makes no progress.
fn cost(cut: Cut, terms: &[Term], limit: usize, sizes: &mut [u32]) -> Option<usize> {
    // No cut does better than to spread all rules evenly.
    let (even, extra) = (terms.len() >> cut.width, terms.len() % cut.fanout());
    if 2 * even * (cut.fanout() * even.saturating_sub(1) + 2 * extra) >= limit {
        return None;
    }
    sizes.fill(0);
    let (mut cost, mut children) = (0, 0);
    for &term in terms {
        match cut.child_for_term(term) {
            Some(child) => {
                children += usize::from(sizes[child] == 0);
                cost += 4 * sizes[child] as usize;
                sizes[child] += 1;
            }
            // Every lookup searches the rest as a second subtree, hence its extra weight.
            None => cost += 3 * terms.len(),
        }
        if cost >= limit {
            return None;
        }
    }
    (children > 1).then_some(cost)
}
