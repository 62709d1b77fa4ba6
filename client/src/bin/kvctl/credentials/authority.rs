//! A cluster's certificate authority, and the names that it certifies.

use std::{
    net::IpAddr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose, PublicKeyData, SerialNumber, date_time_ymd,
};
use rustls::pki_types::{CertificateDer, DnsName, pem::PemObject};
use understudy_cluster::PEER_NAME;

use crate::{
    digest::Sha256,
    failure::{Failure, Kind, Result},
};

/// Long, so that clients can keep their copy of `ca.crt`.
const AUTHORITY_LIFETIME: Duration = Duration::from_secs(50 * 365 * 86_400);
/// Certificates are dated back by this, for machines whose clocks are behind.
const CLOCK_SKEW: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Peer,
    Client,
}

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    now: SystemTime,
}

impl Authority {
    pub fn new(key: KeyPair, now: SystemTime) -> Result<Self> {
        let mut parameters = parameters(&name_of(&key), &[], now, now + AUTHORITY_LIFETIME)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self { issuer: CertifiedIssuer::self_signed(parameters, key)?, now })
    }

    pub fn certificate(&self) -> String {
        self.issuer.pem()
    }

    pub fn certify(&self, key: &KeyPair, port: Port, names: &[String], until: SystemTime) -> Result<String> {
        let subject = if port == Port::Peer { PEER_NAME } else { "Understudy client port" };
        let mut parameters = parameters(subject, names, self.now, until)?;
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        // The peer port admits every client that this authority certifies.
        parameters.extended_key_usages.extend((port == Port::Peer).then_some(ExtendedKeyUsagePurpose::ClientAuth));
        Ok(parameters.signed_by(key, &self.issuer)?.pem())
    }
}

/// Whether a certificate in `pem` names the authority with this key. It guards against mistakes, and verifies nothing.
pub fn is_named_in(key: &KeyPair, pem: &str) -> bool {
    let name = name_of(key);
    let mut certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten();
    certificates.any(|der| der.windows(name.len()).any(|bytes| bytes == name.as_bytes()))
}

/// The name follows from the key, so that a renewal needs nothing else.
fn name_of(key: &KeyPair) -> String {
    format!("Understudy CA {:.16}", Sha256::of(key.der_bytes()))
}

fn parameters(subject: &str, names: &[String], now: SystemTime, until: SystemTime) -> Result<CertificateParams> {
    let date = |time: SystemTime| date_time_ymd(1970, 1, 1) + time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, subject);
    (parameters.not_before, parameters.not_after) = (date(now - CLOCK_SKEW), date(until));
    // By default it follows from the key, which a renewal keeps, and browsers refuse a number that is used twice.
    parameters.serial_number = Some(SerialNumber::from(fastrand::u64(1..)));
    Ok(parameters)
}

/// A value of `--host`, as a certificate carries it.
pub fn host(text: &str) -> Result<String, &'static str> {
    let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
    match name.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) if address.is_unspecified() => Err("give an address that clients connect to"),
        Ok(address) => Ok(address.to_string()),
        Err(_) if name == PEER_NAME => Err("this name is kept for the peer port"),
        Err(_) if DnsName::try_from(name.strip_prefix("*.").unwrap_or(&name)).is_ok() => Ok(name),
        Err(_) => Err("give a host name in ASCII or an IP address, with no scheme or port"),
    }
}

impl From<rcgen::Error> for Failure {
    fn from(error: rcgen::Error) -> Self {
        Self::new(Kind::Other, format!("cannot make a certificate: {error}"))
    }
}
