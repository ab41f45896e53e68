//! Priority and wildcard lookup.
