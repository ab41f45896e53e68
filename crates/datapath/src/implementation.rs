//! The choice between scalar and vector code.

use crate::vector::Vector;

/// An implementation of key extraction or of the lookups' comparisons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Implementation {
    /// Runs every one and reports any disagreement.
    Autovalidator,
    Scalar,
    /// AVX2 or NEON.
    Vector,
}

impl Implementation {
    /// What [`Self::Vector`] is called on this family of processors.
    pub const VECTOR_NAME: &str = Vector::NAME;

    pub fn is_available(self) -> bool {
        self != Self::Vector || Vector::detect().is_some()
    }
}

impl Default for Implementation {
    fn default() -> Self {
        if Self::Vector.is_available() { Self::Vector } else { Self::Scalar }
    }
}
