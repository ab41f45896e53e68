//! OpenFlow connections.
