//! Keys and certificates in PEM files.

use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use base64::Engine;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::describe;

pub(super) fn bad_file(path: &Path, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}: {cause}", path.display()))
}

/// The path may come from the database, and a pipe or a device would hang the switch or fill it.
fn read_small_file(path: &Path) -> io::Result<Vec<u8>> {
    const MAX_BYTES: u64 = 4 << 20;
    if !std::fs::metadata(path)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    let file = std::fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let mut bytes = Vec::new();
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("the file is larger than 4 MiB"));
    }
    Ok(bytes)
}

/// Without the byte-order marks that some editors write, and that `cat` leaves within a chain.
fn read_pem(path: &Path) -> io::Result<String> {
    let bytes = read_small_file(path).map_err(|error| bad_file(path, describe(&error)))?;
    if bytes.contains(&0) {
        return Err(bad_file(path, "not PEM text; convert it from DER or UTF-16"));
    }
    Ok(String::from_utf8_lossy(&bytes).replace('\u{feff}', ""))
}

pub(super) fn read_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => bad_file(path, "no unencrypted private key found"),
        error => bad_file(path, error),
    })
}

pub(super) fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let text = read_pem(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(bad_file(path, "no certificate found")),
        found => found.map_err(|error| bad_file(path, error)),
    }
}

/// Fails if the file exists.
pub(super) fn create_certificate(path: &Path, certificate: &CertificateDer) -> io::Result<()> {
    let mut pem = b"-----BEGIN CERTIFICATE-----\n".to_vec();
    for line in certificate.chunks(48) {
        writeln!(pem, "{}", base64::engine::general_purpose::STANDARD.encode(line))?;
    }
    pem.extend(b"-----END CERTIFICATE-----\n");
    std::fs::File::create_new(path)
        .and_then(|mut file| file.write_all(&pem))
        .map_err(|error| bad_file(path, error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_may_be_so_long() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |len| {
            file.as_file().set_len(len).unwrap();
            read_small_file(file.path()).map(|bytes| bytes.len()).map_err(|error| error.to_string())
        };
        assert_eq!(read(4 << 20), Ok(4 << 20));
        assert_eq!(read((4 << 20) + 1), Err("the file is larger than 4 MiB".into()));
    }
}
