//! The two behaviours of Open vSwitch's connection trackers.

/// Which of Open vSwitch's two trackers to follow where they differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Dialect {
    /// Linux's, which the kernel datapath uses.
    #[default]
    Kernel,
    Userspace,
}
