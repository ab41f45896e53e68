//! What dissecting a packet yields.

use crate::field::{Fault, Field, Value};
use crate::reader::Protocol;

pub struct Layer {
    pub(crate) protocol: &'static Protocol,
    /// Where it starts in the frame.
    pub offset: usize,
    /// In the order of the wire, as far as they could be read. A name may repeat.
    pub fields: Vec<Field>,
    pub fault: Option<Fault>,
}

impl Layer {
    pub fn name(&self) -> &'static str {
        self.protocol.name
    }

    pub fn values(&self, name: &str) -> impl Iterator<Item = &Value> {
        self.fields.iter().filter(move |field| field.name == name).map(|field| &field.value)
    }
}
