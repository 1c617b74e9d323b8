//! notation's COSE_Sign1 envelope (RFC 9052, 4.2).

use coset::cbor::Value;
use coset::iana::{Algorithm, HeaderParameter};
use coset::{ContentType, CoseSign1, Header, Label, RegisteredLabelWithPrivate, TaggedCborSerializable};
use davit_base::Result;
use jiff::Timestamp;

use super::envelope::{AUTHENTIC_TIME, EXPIRY, Envelope, SCHEME, SIGNING_TIME, TIMESTAMP};
use crate::encoding::malformed;
use crate::x509::Certificate;

const ALGORITHMS: [(Algorithm, &str); 6] = [
    (Algorithm::ES256, "ES256"),
    (Algorithm::ES384, "ES384"),
    (Algorithm::ES512, "ES512"),
    (Algorithm::PS256, "PS256"),
    (Algorithm::PS384, "PS384"),
    (Algorithm::PS512, "PS512"),
];

/// RFC 8949, 3.4.2: seconds since the epoch.
const TIME_TAG: u64 = 1;

fn field(header: &Header, label: Label) -> Option<&Value> {
    header.rest.iter().find(|(stated, _)| *stated == label).map(|(_, value)| value)
}

fn time(header: &Header, name: &str) -> Result<Option<Timestamp>> {
    let read = |value: &Value| {
        let (_, seconds) = value.as_tag().filter(|(tag, _)| *tag == TIME_TAG)?;
        Timestamp::from_second(seconds.as_integer()?.try_into().ok()?).ok()
    };
    let stated = field(header, Label::Text(name.into()));
    stated.map(|value| read(value).ok_or_else(|| malformed(name, "it is not a time"))).transpose()
}

/// coset parses the countersignatures within a countersignature to any depth, which can overflow the stack. notation
/// writes none.
fn has_countersignature(envelope: &[u8]) -> bool {
    let parse = |bytes: &[u8]| coset::cbor::from_reader::<Value, _>(bytes).ok();
    let label = Value::from(HeaderParameter::CounterSignature as i64);
    let lists_one = |header: &Value| header.as_map().is_some_and(|map| map.iter().any(|(key, _)| *key == label));

    let Some(Value::Tag(_, body)) = parse(envelope) else { return false };
    let Some([protected, unprotected, ..]) = body.as_array().map(Vec::as_slice) else { return false };
    let protected = protected.as_bytes().and_then(|bytes| parse(bytes));
    lists_one(unprotected) || protected.as_ref().is_some_and(lists_one)
}

pub fn open(bytes: &[u8]) -> Result<Envelope> {
    if has_countersignature(bytes) {
        return Err(malformed("the envelope", "it has a countersignature"));
    }
    let cose = CoseSign1::from_tagged_slice(bytes).map_err(|cause| malformed("the envelope", cause))?;
    let protected = &cose.protected.header;
    let algorithm = ALGORITHMS.iter().find(|(known, _)| protected.alg == Some(coset::Algorithm::Assigned(*known)));
    let critical = protected.crit.iter().map(|label| match label {
        RegisteredLabelWithPrivate::Text(name) => name.clone(),
        other => format!("{other:?}"),
    });
    // One certificate may stand without its array (RFC 9360, section 2).
    let chain = match field(&cose.unprotected, Label::Int(HeaderParameter::X5Chain as i64)) {
        Some(Value::Array(chain)) => chain.iter().collect(),
        Some(single) => vec![single],
        None => Vec::new(),
    };
    let chain = chain.into_iter().map(|der| der.as_bytes().cloned().unwrap_or_default()).collect();
    Ok(Envelope {
        algorithm: algorithm.map_or("", |(_, name)| name).to_owned(),
        content_type: match &protected.content_type {
            Some(ContentType::Text(stated)) => stated.clone(),
            _ => String::new(),
        },
        critical: critical.collect(),
        scheme: field(protected, Label::Text(SCHEME.into())).and_then(Value::as_text).unwrap_or_default().to_owned(),
        signing_time: time(protected, SIGNING_TIME)?,
        authentic_time: time(protected, AUTHENTIC_TIME)?,
        expires: time(protected, EXPIRY)?,
        payload: cose.payload.clone().unwrap_or_default(),
        signed: cose.tbs_data(&[]),
        signature: cose.signature.clone(),
        chain: Certificate::chain(chain)?,
        timestamp: field(&cose.unprotected, Label::Text(TIMESTAMP.into())).and_then(Value::as_bytes).cloned(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_fails;

    fn encode(value: &Value) -> Vec<u8> {
        let mut bytes = Vec::new();
        coset::cbor::into_writer(value, &mut bytes).unwrap();
        bytes
    }

    #[test]
    fn nested_countersignatures_are_refused_before_they_are_parsed() {
        let empty_map = || Value::Map(Vec::new());
        let mut header = empty_map();
        for _ in 0..5000 {
            let countersignature = vec![encode(&header).into(), empty_map(), Value::Bytes(Vec::new())];
            header = Value::Map(vec![(7.into(), countersignature.into())]);
        }
        for [protected, unprotected] in [[header.clone(), empty_map()], [empty_map(), header]] {
            let parts = vec![encode(&protected).into(), unprotected, Value::Null, Value::Bytes(Vec::new())];
            assert_fails(open(&encode(&Value::Tag(18, Box::new(parts.into())))), "it has a countersignature");
        }
    }
}
