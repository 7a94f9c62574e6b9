//! A cluster's certificate authority, and the certificate that it issues.
//!
//! Pods get a changed Secret at different times. So the old authority signs the new one, and stays trusted for a
//! while: then a member with the old files and one with the new accept each other, and so do clients.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};
use serde::{Deserialize, Serialize};

use crate::child::Child;
use crate::names::Names;

const DAY: SignedDuration = SignedDuration::from_hours(24);
pub const AUTHORITY_LIFE: SignedDuration = SignedDuration::from_hours(24 * 365 * 6);
pub const CERTIFICATE_LIFE: SignedDuration = SignedDuration::from_hours(24 * 90);
/// How long clients have to take up a new `ca.crt`.
pub const OVERLAP: SignedDuration = DAY;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Authority {
    name: String,
    revision: i32,
    issued: Timestamp,
    key: String,
    certificate: String,
    previous: Option<Previous>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Previous {
    certificate: String,
    /// The new authority's key, signed by this one.
    endorsement: String,
}

/// Certificates are replaced with a third of their life left.
pub fn is_due(issued: Timestamp, life: SignedDuration, now: Timestamp) -> bool {
    now.duration_since(issued) >= life / 3 * 2
}

impl Authority {
    /// The authority as it should be now.
    pub fn renewed(
        old: Option<Self>,
        names: &Names,
        revision: i32,
        now: Timestamp,
    ) -> Result<Self, rcgen::Error> {
        match old {
            Some(old) if old.revision == revision && !is_due(old.issued, AUTHORITY_LIFE, now) => {
                let previous = old.previous.filter(|_| now.duration_since(old.issued) < OVERLAP);
                Ok(Self { previous, ..old })
            }
            old => {
                let (name, key) = (
                    format!(
                        "gmu {} {:x}",
                        names.cluster.get(..32).unwrap_or(&names.cluster),
                        now.as_nanosecond()
                    ),
                    KeyPair::generate()?,
                );
                let params = authority_params(&name, now);
                let endorse = |old: Self| {
                    Ok::<_, rcgen::Error>(Previous {
                        endorsement: params.signed_by(&key, &old.issuer()?)?.pem(),
                        certificate: old.certificate,
                    })
                };
                let (certificate, previous) =
                    (params.self_signed(&key)?.pem(), old.map(endorse).transpose()?);
                Ok(Self { name, revision, issued: now, key: key.serialize_pem(), certificate, previous })
            }
        }
    }

    /// `ca.crt`.
    pub fn trusted(&self) -> String {
        self.certificate.clone() + self.previous.as_ref().map_or("", |previous| &previous.certificate)
    }

    /// `tls.crt` and `tls.key`, for members and for the names by which clients reach them.
    pub fn issue(&self, names: &Names, now: Timestamp) -> Result<(String, String), rcgen::Error> {
        let services = [Child::ClientService, Child::CacheService].map(|child| child.name(names));
        let hosts = services.iter().flat_map(|service| {
            let full = names.host(service);
            [service.clone(), format!("{service}.{}", names.namespace), format!("{full}.cluster.local"), full]
        });
        // The last two are for a forwarded port.
        let others = [
            names.member_name(),
            format!("*.{}", names.member_name()),
            "localhost".to_owned(),
            "127.0.0.1".to_owned(),
        ];
        let mut params = dated(
            CertificateParams::new(Vec::from_iter(hosts.chain(others)))?,
            &names.cluster,
            now,
            CERTIFICATE_LIFE,
        );
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let chain = params.signed_by(&key, &self.issuer()?)?.pem()
            + self.previous.as_ref().map_or("", |previous| &previous.endorsement);
        Ok((chain, key.serialize_pem()))
    }

    fn issuer(&self) -> Result<Issuer<'static, KeyPair>, rcgen::Error> {
        Ok(Issuer::new(authority_params(&self.name, self.issued), KeyPair::from_pem(&self.key)?))
    }
}

fn authority_params(name: &str, issued: Timestamp) -> CertificateParams {
    let mut params = dated(CertificateParams::default(), name, issued, AUTHORITY_LIFE);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

/// It is valid from a day before, for the machines whose clocks are behind.
fn dated(
    mut params: CertificateParams,
    name: &str,
    issued: Timestamp,
    life: SignedDuration,
) -> CertificateParams {
    let moment = |time: Timestamp| std::time::SystemTime::from(time).into();
    (params.not_before, params.not_after) = (moment(issued - DAY), moment(issued + life));
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.use_authority_key_identifier_extension = true;
    params
}
