//! OpenFlow messages.
