//! A cluster's certificate authority, and the certificates that it issues.
//!
//! Pods see a changed Secret at different moments. So a new authority first only joins the trusted bundle, signs once
//! every pod has had time to trust it, and its predecessor stays trusted until the renewal after that.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Context;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData, date_time_ymd,
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// A Secret's keys and values.
pub type Data = BTreeMap<String, String>;

const CERTIFICATE: &str = "tls.crt";
const KEY: &str = "tls.key";
const BUNDLE: &str = "ca.crt";
const ISSUED: &str = "issued.json";

/// Ten years at the default lifetime, so that clients can keep their copy of `ca.crt`.
const AUTHORITY_LIFETIMES: u64 = 40;
const CLOCK_SKEW_SECONDS: u64 = 3600;
const PROPAGATION_SECONDS: u64 = 600;

/// What was issued, kept beside it so that nothing has to parse X.509. Times are seconds since the Unix epoch.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Issued {
    at: u64,
    lifetime: u64,
    names: Vec<String>,
    /// The certificate of the authority that signed it.
    issuer: String,
    /// Of the certificate and its key, so that an edit is noticed.
    checksum: String,
}

impl Issued {
    fn read(data: &Data, now: u64) -> Option<Self> {
        let issued: Self = serde_json::from_str(data.get(ISSUED)?).ok()?;
        let is_intact = issued.checksum == checksum(data.get(CERTIFICATE)?, data.get(KEY)?);
        (is_intact && now < issued.at.saturating_add(issued.lifetime)).then_some(issued)
    }

    fn renewal_time(&self, lifetime: u64) -> u64 {
        self.at + self.lifetime.min(lifetime) * 2 / 3
    }
}

fn checksum(certificate: &str, key: &str) -> String {
    format!("{:016x}", xxh3_64([certificate, key].concat().as_bytes()))
}

fn record(certificate: String, key: &KeyPair, mut issued: Issued) -> anyhow::Result<Data> {
    let key = key.serialize_pem();
    issued.checksum = checksum(&certificate, &key);
    let fields = [(CERTIFICATE, certificate), (KEY, key), (ISSUED, serde_json::to_string(&issued)?)];
    Ok(fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
}

fn keep(data: &Data) -> Data {
    [CERTIFICATE, KEY, ISSUED].into_iter().filter_map(|key| Some((key.to_owned(), data.get(key)?.clone()))).collect()
}

fn parameters(names: &[String], common_name: String, now: u64, lifetime: u64) -> anyhow::Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names).context("tls.extraNames has a name that is not ASCII")?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    let time = |seconds| date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
    (parameters.not_before, parameters.not_after) =
        (time(now.saturating_sub(CLOCK_SKEW_SECONDS)), time(now + lifetime));
    Ok(parameters)
}

/// The name follows from the key, so that the issuer can be rebuilt from the key alone.
fn authority_parameters(key: &KeyPair, now: u64, lifetime: u64) -> anyhow::Result<CertificateParams> {
    let mut parameters = parameters(&[], format!("Understudy CA {:016x}", xxh3_64(key.der_bytes())), now, lifetime)?;
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(parameters)
}

pub struct Authority {
    pub data: Data,
    made_at: u64,
    /// The lifetime of the certificates that it issues.
    lifetime: u64,
    now: u64,
}

/// What a certificate is for.
pub struct Subject {
    pub names: Vec<String>,
    pub is_also_client: bool,
}

impl Authority {
    /// The one in `existing`, unless that is damaged or near its end.
    pub fn renew(existing: &Data, lifetime: Duration, now: u64) -> anyhow::Result<Self> {
        let lifetime = lifetime.as_secs();
        // What it signs must end before it does, also just after the lifetime was raised.
        let lasts = |it: &Issued| now < it.renewal_time(it.lifetime) && now + 2 * lifetime < it.at + it.lifetime;
        if let Some(issued) = Issued::read(existing, now).filter(lasts) {
            return Ok(Self { data: keep(existing), made_at: issued.at, lifetime, now });
        }
        let (key, own_lifetime) = (KeyPair::generate()?, lifetime * AUTHORITY_LIFETIMES);
        let certificate = authority_parameters(&key, now, own_lifetime)?.self_signed(&key)?.pem();
        let (issuer, checksum) = Default::default();
        let issued = Issued { at: now, lifetime: own_lifetime, names: Vec::new(), issuer, checksum };
        Ok(Self { data: record(certificate, &key, issued)?, made_at: now, lifetime, now })
    }

    /// The certificate in `existing` or its successor, with the bundle to trust, and the time to ask again.
    pub fn certify(&self, existing: &Data, subject: &Subject) -> anyhow::Result<(Data, u64)> {
        let own = &self.data[CERTIFICATE];
        let previous = Issued::read(existing, self.now);
        let trusted_from = self.made_at + PROPAGATION_SECONDS.min(self.lifetime / 6);
        let due = |issued: &Issued| {
            let due = if issued.names == subject.names { issued.renewal_time(self.lifetime) } else { 0 };
            if issued.issuer == *own { due } else { due.max(trusted_from) }
        };
        let (mut data, next_time, older) = match previous {
            Some(issued) if self.now < due(&issued) => {
                let bundle = existing.get(BUNDLE).filter(|bundle| bundle.contains(&issued.issuer));
                (keep(existing), due(&issued), bundle.cloned().unwrap_or(issued.issuer))
            }
            previous => {
                let older = previous.map(|issued| issued.issuer).unwrap_or_default();
                (self.issue(subject)?, self.now + self.lifetime * 2 / 3, older)
            }
        };
        data.insert(BUNDLE.into(), if older.contains(own) { older } else { format!("{own}{older}") });
        Ok((data, next_time))
    }

    fn issue(&self, subject: &Subject) -> anyhow::Result<Data> {
        let authority_key = KeyPair::from_pem(&self.data[KEY])?;
        let issuer = Issuer::new(authority_parameters(&authority_key, self.now, self.lifetime)?, authority_key);
        let common_name = subject.names.first().cloned().unwrap_or_default();
        let mut parameters = parameters(&subject.names, common_name, self.now, self.lifetime)?;
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        parameters.extended_key_usages.extend(subject.is_also_client.then_some(ExtendedKeyUsagePurpose::ClientAuth));
        let key = KeyPair::generate()?;
        let issued = Issued {
            at: self.now,
            lifetime: self.lifetime,
            names: subject.names.clone(),
            issuer: self.data[CERTIFICATE].clone(),
            checksum: String::new(),
        };
        record(parameters.signed_by(&key, &issuer)?.pem(), &key, issued)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rustls::{
        RootCertStore,
        pki_types::{CertificateDer, UnixTime, pem::PemObject},
        server::WebPkiClientVerifier,
    };

    use super::*;

    const DAY: u64 = 86_400;
    const START: u64 = 20_000 * DAY;

    fn renew(authority: &mut Data, member: &Data, now: u64) -> Data {
        let renewed = Authority::renew(authority, Duration::from_secs(9 * DAY), now).unwrap();
        let subject = Subject { names: vec!["understudy-peer".into()], is_also_client: true };
        authority.clone_from(&renewed.data);
        renewed.certify(member, &subject).unwrap().0
    }

    fn trusts(member: &Data, other: &Data, now: u64) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(member[BUNDLE].as_bytes()).flatten());
        #[expect(deprecated, reason = "the members use ring")]
        let provider = rustls::crypto::ring::default_provider();
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), Arc::new(provider));
        let certificate = CertificateDer::from_pem_slice(other[CERTIFICATE].as_bytes()).unwrap();
        let now = UnixTime::since_unix_epoch(Duration::from_secs(now));
        verifier.build().unwrap().verify_client_cert(&certificate, &[], now).is_ok()
    }

    #[test]
    fn members_one_update_apart_trust_each_other_through_renewals_and_new_authorities() {
        let mut authority = Data::new();
        let first = renew(&mut authority, &Data::new(), START);
        let mut older = first.clone();
        for day in 1..600 {
            if day == 12 {
                authority.clear();
            }
            let now = START + day * DAY;
            let newer = renew(&mut authority, &older, now);
            assert!(trusts(&older, &newer, now) && trusts(&newer, &older, now), "day {day}");
            assert_eq!(renew(&mut authority, &newer, now), newer, "a second look on day {day} changed something");
            older = newer;
        }
        assert!(!older[BUNDLE].contains(&first[BUNDLE]), "the first authority is still trusted");
    }

    #[test]
    fn a_certificate_of_another_cluster_is_not_trusted() {
        let [ours, theirs] = [(); 2].map(|()| renew(&mut Data::new(), &Data::new(), START));
        assert!(trusts(&ours, &ours, START) && !trusts(&ours, &theirs, START));
    }

    #[test]
    fn an_edited_secret_is_made_whole() {
        for key in [CERTIFICATE, KEY, BUNDLE, ISSUED] {
            let mut authority = Data::new();
            let whole = renew(&mut authority, &Data::new(), START);
            let mut edited = whole.clone();
            edited.insert(key.into(), "oops".into());
            let mended = renew(&mut authority, &edited, START);
            assert!(!mended[key].contains("oops") && trusts(&mended, &whole, START) && trusts(&whole, &mended, START));
        }
    }
}
