//! The content of one message: named sections of state, each with its descriptors.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Debug, Default)]
pub(crate) struct Section {
    pub data: Vec<u8>,
    pub fds: Vec<OwnedFd>,
}

/// Sections by name. Values are encoded as JSON, so that releases can add fields. Large sections,
/// such as the rules, are put as bytes in encodings of their own.
#[derive(Debug, Default)]
pub struct SavedState(pub(crate) BTreeMap<String, Section>);

impl SavedState {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// The bytes and the descriptors in all.
    pub fn size(&self) -> (usize, usize) {
        self.0.values().fold((0, 0), |sum, it| (sum.0 + it.data.len(), sum.1 + it.fds.len()))
    }

    /// Takes out the sections that have descriptors.
    pub fn split_off_descriptors(&mut self) -> Self {
        Self(self.0.extract_if(.., |_, section| !section.fds.is_empty()).collect())
    }

    pub fn put(&mut self, name: impl Into<String>, value: &impl Serialize) -> io::Result<()> {
        self.put_with(name, value, [])
    }

    pub fn put_with<'a>(
        &mut self,
        name: impl Into<String>,
        value: &impl Serialize,
        fds: impl IntoIterator<Item = BorrowedFd<'a>>,
    ) -> io::Result<()> {
        let fds = fds.into_iter().map(|fd| fd.try_clone_to_owned()).collect::<io::Result<_>>()?;
        self.0.insert(name.into(), Section { data: serde_json::to_vec(value)?, fds });
        Ok(())
    }

    pub fn put_bytes(&mut self, name: impl Into<String>, data: Vec<u8>) {
        self.0.insert(name.into(), Section { data, fds: Vec::new() });
    }

    pub fn take<T: DeserializeOwned>(&mut self, name: &str) -> io::Result<Option<T>> {
        Ok(self.take_with(name)?.map(|(value, _)| value))
    }

    pub fn require<T: DeserializeOwned>(&mut self, name: &str) -> io::Result<T> {
        self.take(name)?.ok_or_else(|| io::Error::other(format!("parcel {name} is missing")))
    }

    pub fn take_with<T: DeserializeOwned>(
        &mut self,
        name: &str,
    ) -> io::Result<Option<(T, Vec<OwnedFd>)>> {
        let Some(Section { data, fds }) = self.0.remove(name) else { return Ok(None) };
        match serde_json::from_slice(&data) {
            Ok(value) => Ok(Some((value, fds))),
            Err(error) => Err(io::Error::other(format!("parcel {name} cannot be read: {error}"))),
        }
    }

    pub fn take_bytes(&mut self, name: &str) -> Option<Vec<u8>> {
        self.0.remove(name).map(|section| section.data)
    }
}
