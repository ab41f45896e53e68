//! The choice between scalar and vector code.

use crate::avx2::Avx2;

/// An implementation of key extraction or of the lookups' comparisons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Implementation {
    /// Runs every one and reports any disagreement.
    Autovalidator,
    Scalar,
    Avx2,
}

impl Implementation {
    pub fn is_available(self) -> bool {
        self != Self::Avx2 || Avx2::detect().is_some()
    }
}

impl Default for Implementation {
    fn default() -> Self {
        if Self::Avx2.is_available() { Self::Avx2 } else { Self::Scalar }
    }
}
