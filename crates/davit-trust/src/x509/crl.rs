//! Looks a certificate up in its issuer's revocation list, and in the delta that the list names (RFC 5280, 6.3).
//!
//! A list proves a certificate good only if it covers it wholly: one that is partial or indirect, or has a critical
//! extension that is unknown here, gives no answer.

use davit_base::{Error, Result};
use davit_remote::Client;
use der::Decode;
use der::asn1::{AnyRef, BitString, Uint};
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5280;
use x509_cert::crl::{RevokedCert, TbsCertList};
use x509_cert::ext::Extensions;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{CrlDistributionPoints, CrlReason, FreshestCrl, IssuingDistributionPoint, KeyUsage};
use x509_cert::spki::AlgorithmIdentifierOwned;

use super::Certificate;
use super::status::{Status, check_current, http_url, later_failure, with_timeout};
use crate::encoding::malformed;

/// What notation allows; the largest public lists have tens of MiB.
const MAX_CRL_BYTES: u64 = 32 << 20;

const UNDERSTOOD: [ObjectIdentifier; 4] = [
    rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT,
    rfc5280::ID_CE_DELTA_CRL_INDICATOR,
    rfc5280::ID_CE_CRL_NUMBER,
    rfc5280::ID_CE_CRL_REASONS,
];

fn extension<'a, T: Decode<'a>>(all: &'a Option<Extensions>, oid: ObjectIdentifier) -> Result<Option<T>> {
    let found = all.iter().flatten().find(|one| one.extn_id == oid);
    found.map(|one| T::from_der(one.extn_value.as_bytes())).transpose().map_err(|cause| malformed("the list", cause))
}

fn names(point: &Option<DistributionPointName>) -> &[GeneralName] {
    match point {
        Some(DistributionPointName::FullName(names)) => names,
        _ => &[],
    }
}

/// RFC 5280's `CertificateList`, with its content left as it is.
#[derive(der::Sequence)]
struct UnparsedList<'a> {
    content: AnyRef<'a>,
    algorithm: AlgorithmIdentifierOwned,
    signature: BitString,
}

struct Query<'a> {
    client: &'a Client,
    certificate: &'a Certificate,
    issuer: &'a Certificate,
    /// Where the certificate says that its lists are.
    points: &'a [DistributionPoint],
}

/// Returns `None` if the certificate names no list.
pub async fn status(client: &Client, certificate: &Certificate, issuer: &Certificate) -> Result<Option<Status>> {
    let Some((_, CrlDistributionPoints(points))) = certificate.extension()? else { return Ok(None) };
    let query = Query { client, certificate, issuer, points: &points };
    query.status().await.map(Some).map_err(|cause| cause.context("CRL"))
}

impl Query<'_> {
    async fn status(&self) -> Result<Status> {
        let base = self.first_of(self.points).await?;
        if extension::<Uint>(&base.crl_extensions, rfc5280::ID_CE_DELTA_CRL_INDICATOR)?.is_some() {
            return Err(Error::verification("the list is a delta with no base"));
        }
        let in_certificate = self.certificate.extension::<FreshestCrl>()?.map(|(_, freshest)| freshest);
        let delta = match extension(&base.crl_extensions, rfc5280::ID_CE_FRESHEST_CRL)?.or(in_certificate) {
            Some(FreshestCrl(points)) => Some(self.first_of(&points).await?),
            None => None,
        };
        if let Some(delta) = &delta {
            check_continues(delta, &base)?;
        }

        let Some(entry) = delta.iter().chain([&base]).find_map(|list| self.entry_in(list)) else {
            return Ok(Status::Good);
        };
        Ok(match extension(&entry.crl_entry_extensions, rfc5280::ID_CE_CRL_REASONS)? {
            Some(CrlReason::RemoveFromCRL) => Status::Good,
            _ => Status::revoked(entry.crl_entry_extensions.as_ref()),
        })
    }

    fn entry_in<'l>(&self, list: &'l TbsCertList) -> Option<&'l RevokedCert> {
        let serial = &self.certificate.content().serial_number;
        list.revoked_certificates.iter().flatten().find(|entry| entry.serial_number == *serial)
    }

    /// The first sound list at any of these places.
    async fn first_of(&self, points: &[DistributionPoint]) -> Result<TbsCertList> {
        let mut fault = Error::verification("no address offers a complete list");
        for point in points {
            let whole = point.reasons.is_none() && point.crl_issuer.is_none();
            for name in if whole { names(&point.distribution_point) } else { &[] } {
                match self.fetch(name).await {
                    Ok(list) => return Ok(list),
                    Err(cause) => fault = later_failure(&fault, cause),
                }
            }
        }
        Err(fault)
    }

    async fn fetch(&self, name: &GeneralName) -> Result<TbsCertList> {
        let der = with_timeout(self.client.get(&http_url(name)?, MAX_CRL_BYTES)).await?;
        // The signature is checked first, because a forged list could take days to parse.
        let list = UnparsedList::from_der(&der).map_err(|cause| malformed("the list", cause))?;
        let not_signed = || Error::verification("the list is not signed by the issuer");
        let may_sign = self.issuer.extension::<KeyUsage>()?.is_none_or(|(_, usage)| usage.crl_sign());
        if !may_sign || !self.issuer.signed(&der, list.algorithm.oid, &list.signature) {
            return Err(not_signed());
        }
        let content: TbsCertList = list.content.decode_as().map_err(|cause| malformed("the list", cause))?;
        if content.issuer != self.issuer.content().subject {
            return Err(not_signed());
        }

        let next_update = content.next_update.ok_or_else(|| Error::verification("the list has no expiry"))?;
        check_current(content.this_update.to_unix_duration(), next_update.to_unix_duration())
            .map_err(|error| error.context("the list"))?;

        let of_entries = content.revoked_certificates.iter().flatten().map(|entry| &entry.crl_entry_extensions);
        let all = of_entries.chain([&content.crl_extensions]).flatten().flatten();
        if let Some(unknown) = all.filter(|one| one.critical).map(|one| one.extn_id).find(|id| !UNDERSTOOD.contains(id))
        {
            return Err(Error::verification(format!("the list has the unknown critical extension {unknown}")));
        }
        match extension(&content.crl_extensions, rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT)? {
            Some(scope) if !self.is_within(&scope)? => {
                Err(Error::verification("the list does not cover the certificate"))
            }
            _ => Ok(content),
        }
    }

    fn is_within(&self, scope: &IssuingDistributionPoint) -> Result<bool> {
        let named = |name| self.points.iter().any(|point| names(&point.distribution_point).contains(name));
        let other_kind = if self.certificate.is_authority()? {
            scope.only_contains_user_certs
        } else {
            scope.only_contains_ca_certs
        };
        let partial = scope.only_some_reasons.is_some() || scope.indirect_crl || scope.only_contains_attribute_certs;
        Ok(!other_kind
            && !partial
            && (scope.distribution_point.is_none() || names(&scope.distribution_point).iter().any(named)))
    }
}

/// A delta lists the changes since some base. Ours must be that one or newer, and no newer than the delta (5.2.4).
fn check_continues(delta: &TbsCertList, base: &TbsCertList) -> Result<()> {
    let delta_starts_at = crl_number(delta, rfc5280::ID_CE_DELTA_CRL_INDICATOR)?;
    let base_number = crl_number(base, rfc5280::ID_CE_CRL_NUMBER)?;
    let delta_number = crl_number(delta, rfc5280::ID_CE_CRL_NUMBER)?;
    match (delta_starts_at, base_number, delta_number) {
        (Some(start), Some(base), Some(end)) if start <= base && base <= end => Ok(()),
        _ => Err(Error::verification("the delta list does not continue the base list")),
    }
}

/// A number of any size. With no leading zeros, the order of these fields is the order of the numbers.
#[derive(PartialEq, PartialOrd)]
struct CrlNumber {
    length: usize,
    big_endian: Vec<u8>,
}

fn crl_number(list: &TbsCertList, oid: ObjectIdentifier) -> Result<Option<CrlNumber>> {
    let number = extension::<Uint>(&list.crl_extensions, oid)?;
    Ok(number.map(|number| CrlNumber { length: number.as_bytes().len(), big_endian: number.as_bytes().to_vec() }))
}
