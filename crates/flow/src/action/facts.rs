//! What the checks and the pipeline must know about an action without running it.

use super::{Action, LearnSource, LearnSpec};
use crate::field::{Field, Prerequisite, Subfield};

/// The stages of an action set, in the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    CopyTtlIn,
    PopVlan,
    PopPbb,
    PopMpls,
    Decap,
    Encap,
    PushMpls,
    PushPbb,
    PushVlan,
    CopyTtlOut,
    DecTtl,
    DecMplsTtl,
    DecNshTtl,
    /// Unlike the others, these all run, in the order in which they were written.
    Set,
    SetQueue,
    // Only the first of these that is present runs.
    Group,
    Output,
    Resubmit,
    CtClear,
    Conntrack,
}

/// How many of a packet's headers its key describes, or an action looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default, PartialOrd, Ord)]
pub enum Parsed {
    Nothing,
    /// Ethernet and its tags.
    Link,
    #[default]
    All,
}

impl Parsed {
    pub(super) fn holding(field: Field) -> Self {
        match field.info().prerequisite {
            Prerequisite::None | Prerequisite::Connection => Self::Nothing,
            Prerequisite::Ethernet | Prerequisite::Vlan => Self::Link,
            _ => Self::All,
        }
    }
}

const MAX_SOURCES: usize = 2;

/// Each accessor of [`Action`] inlines the making of this, and keeps only the member that it reads.
#[derive(Clone, Copy)]
pub(super) struct Facts<'a> {
    fits_set: bool,
    stage: Stage,
    headers: Parsed,
    required: Option<Field>,
    expected: Option<Field>,
    sources: [Option<Subfield>; MAX_SOURCES],
    specs: &'a [LearnSpec],
    run: Option<Subfield>,
    field: Option<Field>,
    inner: &'a [Action],
}

/// An action that `write_actions` takes. It looks at `headers`, besides the fields that it names.
#[inline]
pub(super) fn in_set<'a>(stage: Stage, headers: Parsed) -> Facts<'a> {
    Facts {
        fits_set: true,
        stage,
        headers,
        required: None,
        expected: None,
        sources: [None; MAX_SOURCES],
        specs: &[],
        run: None,
        field: None,
        inner: &[],
    }
}

/// An action that `write_actions` refuses. A group's bucket runs it along with `set_field`.
#[inline]
pub(super) fn not_in_set<'a>(headers: Parsed) -> Facts<'a> {
    Facts { fits_set: false, ..in_set(Stage::Set, headers) }
}

impl<'a> Facts<'a> {
    #[inline]
    pub fn in_buckets(self, stage: Stage) -> Self {
        Self { stage, ..self }
    }

    #[inline]
    pub fn requires(self, field: impl Into<Option<Field>>) -> Self {
        Self { required: field.into(), ..self }
    }

    #[inline]
    pub fn expects(self, field: impl Into<Option<Field>>) -> Self {
        Self { expected: field.into(), ..self }
    }

    #[inline]
    pub fn reads<const N: usize>(mut self, runs: [impl Into<Option<Subfield>>; N]) -> Self {
        const { assert!(N <= MAX_SOURCES) };
        self.sources[..N].copy_from_slice(&runs.map(Into::into));
        self
    }

    #[inline]
    pub fn reads_for(self, specs: &'a [LearnSpec]) -> Self {
        Self { specs, ..self }
    }

    #[inline]
    pub fn writes(self, run: impl Into<Option<Subfield>>) -> Self {
        let run = run.into();
        Self { run, field: run.map(|run| run.field), ..self }
    }

    #[inline]
    pub fn writes_field(self, field: Field) -> Self {
        Self { field: Some(field), ..self }
    }

    #[inline]
    pub fn holds(self, inner: &'a [Action]) -> Self {
        Self { inner, ..self }
    }
}

impl Action {
    /// Whether `write_actions` takes the action.
    pub fn fits_action_set(&self) -> bool {
        self.facts().fits_set
    }

    /// When the action runs in an action set or a bucket.
    pub fn stage(&self) -> Stage {
        self.facts().stage
    }

    /// How much of the packet the key must describe before the action can run.
    pub fn headers(&self) -> Parsed {
        let own = self.facts().headers;
        let mut most = self.written_field().map_or(own, |field| own.max(Parsed::holding(field)));
        self.for_each_source(|source| most = most.max(Parsed::holding(source.field)));
        most
    }

    /// A field that the rule's match must imply, besides those that the action names.
    #[inline]
    pub fn required_field(&self) -> Option<Field> {
        self.facts().required
    }

    /// As [`Self::required_field`], but OpenFlow 1.0 does not insist.
    #[inline]
    pub fn expected_field(&self) -> Option<Field> {
        self.facts().expected
    }

    /// The actions inside this one.
    #[inline]
    pub fn inner(&self) -> &[Self] {
        self.facts().inner
    }

    /// The field that the action names as its target.
    #[inline]
    pub fn written_field(&self) -> Option<Field> {
        self.facts().field
    }

    /// The run of bits in which the action stores a result.
    #[inline]
    pub fn written_run(&self) -> Option<Subfield> {
        self.facts().run
    }

    /// Visits the runs of bits that the action reads from the packet.
    pub fn for_each_source(&self, mut visit: impl FnMut(Subfield)) {
        let Facts { sources, specs, .. } = self.facts();
        sources.iter().flatten().for_each(|source| visit(*source));
        for spec in specs {
            if let LearnSource::Field(source) = spec.source {
                visit(source);
            }
        }
    }
}
