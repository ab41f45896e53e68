//! Fields and their text, through the public interface.

mod fields;
mod reference;
mod text;
