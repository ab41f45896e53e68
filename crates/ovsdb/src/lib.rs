//! The configuration database.
