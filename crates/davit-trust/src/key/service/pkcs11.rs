//! A key in a PKCS #11 token, named by a URI (RFC 7512) as cosign takes it.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as TokenError, RvError};
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use davit_base::{Error, Result, text};
use der::asn1::{OctetString, OctetStringRef};
use der::oid::{ObjectIdentifier, db::rfc5912};
use der::{Any, Decode, Encode, Sequence};
use percent_encoding::percent_decode_str;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::encoding::{env_var, malformed};
use crate::key::{Hash, Kind, PublicKey, Scheme};

/// A module has one state for the whole process, so one call at a time initialises, uses and finalises it.
static MODULE_IN_USE: Mutex<()> = Mutex::new(());

const NAMING_ATTRIBUTES: [&str; 5] = ["token", "serial", "slot-id", "object", "id"];

#[derive(Clone, Default)]
pub struct Pkcs11Key {
    /// The URI with only the attributes that name the key, and so with no PIN.
    pub name: String,
    module: PathBuf,
    token: Option<String>,
    serial: Option<String>,
    slot_id: Option<u64>,
    label: Option<Vec<u8>>,
    id: Option<Vec<u8>>,
    pin: Option<String>,
}

/// What RSA PKCS #1 v1.5 signs (RFC 8017, 9.2).
#[derive(Sequence)]
struct DigestInfo {
    algorithm: AlgorithmIdentifierOwned,
    digest: OctetString,
}

impl Pkcs11Key {
    /// `uri` is what follows `pkcs11:`.
    pub fn parse(uri: &str) -> Result<Self> {
        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        // Any other attribute may be a PIN with a mistake in its name.
        let is_shown =
            |attribute: &&str| attribute.split_once('=').is_some_and(|(name, _)| NAMING_ATTRIBUTES.contains(&name));
        let shown: Vec<&str> = path.split(';').filter(is_shown).collect();
        let mut key = Self {
            name: format!("pkcs11:{}", shown.join(";")),
            module: env_var("COSIGN_PKCS11_MODULE_PATH").unwrap_or_default().into(),
            pin: env_var("COSIGN_PKCS11_PIN"),
            ..Self::default()
        };
        for attribute in path.split(';').chain(query.split(['&', ';'])).filter(|attribute| !attribute.is_empty()) {
            key.set(attribute).map_err(|error| error.context(&key.name))?;
        }

        let missing = if key.token.is_none() && key.serial.is_none() && key.slot_id.is_none() {
            "token or slot-id"
        } else if key.label.is_none() && key.id.is_none() {
            "object or id"
        } else if !key.module.is_absolute() {
            "an absolute module-path, or COSIGN_PKCS11_MODULE_PATH"
        } else {
            return Ok(key);
        };
        Err(Error::usage(format!("{} needs {missing}", key.name))
            .hint("write pkcs11:token=NAME;object=LABEL?module-path=/usr/lib/MODULE.so"))
    }

    fn set(&mut self, attribute: &str) -> Result<()> {
        let (name, value) = attribute.split_once('=').ok_or_else(|| Error::usage("an attribute has no `=`"))?;
        let bytes: Vec<u8> = percent_decode_str(value).collect();
        let value = String::from_utf8_lossy(&bytes).into_owned();
        match name {
            "token" => self.token = Some(value),
            "serial" => self.serial = Some(value),
            "slot-id" => self.slot_id = Some(value.parse().map_err(|_| Error::usage("slot-id is not a number"))?),
            "object" => self.label = Some(bytes),
            "id" => self.id = Some(bytes),
            "module-path" => self.module = value.into(),
            "pin-value" => self.pin = Some(value),
            "pin-source" => {
                let content = text::read(value.strip_prefix("file:").unwrap_or(&value).as_ref())?;
                self.pin = Some(content.lines().next().unwrap_or_default().to_owned());
            }
            // p11tool prints these too. The others already name one token and one pair of keys.
            "type" | "model" | "manufacturer" => {}
            _ => return Err(Error::usage(format!("davit does not know the attribute `{name:.40}`"))),
        }
        Ok(())
    }

    pub fn unlock(&mut self, ask_pin: impl FnOnce() -> Result<String>) -> Result<()> {
        if self.pin.is_none() {
            self.pin = Some(ask_pin()?);
        }
        Ok(())
    }

    /// Logs in only if the token hides the key otherwise, since each wrong PIN counts towards locking it.
    pub fn public_key(&self) -> Result<PublicKey> {
        match (Self { pin: None, ..self.clone() }).read_public_key() {
            Err(error) if error.is_not_found() && self.pin.is_some() => self.read_public_key(),
            outcome => outcome,
        }
    }

    /// From the public key object, or else from the certificate with the same label or id.
    fn read_public_key(&self) -> Result<PublicKey> {
        self.with_session(|session| {
            if let Some(object) = self.find(session, ObjectClass::PUBLIC_KEY)? {
                return read_public_key(session, object);
            }
            let object = self.find(session, ObjectClass::CERTIFICATE)?.ok_or_else(|| not_there("public key"))?;
            let der = read_attribute(session, object, AttributeType::Value)?.unwrap_or_default();
            let certificate =
                x509_cert::Certificate::from_der(&der).map_err(|cause| malformed("the certificate", cause))?;
            PublicKey::from_spki(&certificate.tbs_certificate.subject_public_key_info)
        })
    }

    /// `input` is the scheme's hash of the message, or for Ed25519 the message.
    pub fn sign(&self, scheme: Scheme, input: &[u8]) -> Result<Vec<u8>> {
        self.with_session(|session| {
            let key = self.find(session, ObjectClass::PRIVATE_KEY)?.ok_or_else(|| not_there("private key"))?;
            let signature = match scheme {
                Scheme::Ecdsa(_) => session.sign(&Mechanism::Ecdsa, key, input),
                Scheme::Pkcs1(hash) => session.sign(&Mechanism::RsaPkcs, key, &digest_info(hash, input)?),
                Scheme::Pss(hash) => session.sign(&Mechanism::RsaPkcsPss(pss_parameters(hash)), key, input),
                Scheme::Ed25519 => {
                    session.sign(&Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)), key, input)
                }
                Scheme::Ed25519Prehashed => return Err(Error::usage("davit does not sign with Ed25519ph")),
            };
            signature.map_err(token_error)
        })
    }

    fn with_session<T>(&self, work: impl FnOnce(&Session) -> Result<T>) -> Result<T> {
        let _in_use = MODULE_IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
        let module = Pkcs11::new(&self.module)
            .map_err(|cause| Error::usage(format!("cannot load {}: {cause}", self.module.display())))?;
        module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)).map_err(token_error)?;

        let outcome = self.open_session(&module).and_then(|session| work(&session));
        if let Err(cause) = module.finalize() {
            tracing::debug!("cannot finalise {}: {cause}", self.module.display());
        }
        outcome
    }

    fn open_session(&self, module: &Pkcs11) -> Result<Session> {
        let is_named = |slot: &Slot| {
            module.get_token_info(*slot).is_ok_and(|token| {
                self.slot_id.is_none_or(|id| id == slot.id())
                    && self.token.as_deref().is_none_or(|label| label == token.label())
                    && self.serial.as_deref().is_none_or(|serial| serial == token.serial_number())
            })
        };
        let slots: Vec<Slot> =
            module.get_slots_with_token().map_err(token_error)?.into_iter().filter(is_named).collect();
        let slot = match slots[..] {
            [slot] => slot,
            [] => return Err(Error::not_found("no such token is present")),
            // A PIN that is tried on the wrong token counts towards locking it.
            _ => return Err(Error::usage("several tokens match").hint("add serial or slot-id")),
        };

        let session = module.open_ro_session(slot).map_err(token_error)?;
        if let Some(pin) = &self.pin {
            session.login(UserType::User, Some(&AuthPin::from(pin.as_str()))).map_err(token_error)?;
        }
        Ok(session)
    }

    fn find(&self, session: &Session, class: ObjectClass) -> Result<Option<ObjectHandle>> {
        let mut template = vec![Attribute::Class(class)];
        template.extend(self.label.clone().map(Attribute::Label));
        template.extend(self.id.clone().map(Attribute::Id));
        match session.find_objects(&template).map_err(token_error)?[..] {
            [] => Ok(None),
            [object] => Ok(Some(object)),
            _ => Err(Error::usage("several keys match").hint("name the key by both object and id")),
        }
    }
}

fn not_there(what: &str) -> Error {
    Error::not_found(format!("the token has no such {what}"))
}

fn token_error(cause: TokenError) -> Error {
    match cause {
        TokenError::Pkcs11(RvError::PinIncorrect | RvError::PinLenRange, _) => {
            Error::denied("the PIN is wrong").hint("check COSIGN_PKCS11_PIN; a token locks after a few wrong ones")
        }
        TokenError::Pkcs11(RvError::PinLocked, _) => Error::denied("the token is locked"),
        cause => Error::storage(format!("the token failed: {:.300}", cause.to_string())).with_source(cause),
    }
}

/// `None` if the object has no such attribute.
fn read_attribute(session: &Session, object: ObjectHandle, wanted: AttributeType) -> Result<Option<Vec<u8>>> {
    Ok(match session.get_attributes(object, &[wanted]).map_err(token_error)?.pop() {
        Some(
            Attribute::Modulus(bytes)
            | Attribute::PublicExponent(bytes)
            | Attribute::EcParams(bytes)
            | Attribute::EcPoint(bytes)
            | Attribute::Value(bytes),
        ) => Some(bytes),
        _ => None,
    })
}

fn read_public_key(session: &Session, object: ObjectHandle) -> Result<PublicKey> {
    let read = |wanted| read_attribute(session, object, wanted);
    if let Some(modulus) = read(AttributeType::Modulus)? {
        return PublicKey::rsa(&modulus, &read(AttributeType::PublicExponent)?.unwrap_or_default());
    }

    let curve = read(AttributeType::EcParams)?.unwrap_or_default();
    let kind = match ObjectIdentifier::from_der(&curve) {
        Ok(rfc5912::SECP_256_R_1) => Kind::P256,
        Ok(rfc5912::SECP_384_R_1) => Kind::P384,
        Ok(rfc5912::SECP_521_R_1) => Kind::P521,
        Ok(der::oid::db::rfc8410::ID_ED_25519) => Kind::Ed25519,
        _ if curve.ends_with(b"edwards25519") => Kind::Ed25519,
        _ => return Err(Error::usage("the key is not ECDSA (P-256, P-384, P-521), Ed25519 or RSA")),
    };
    // The standard wraps the point in an OCTET STRING, and some modules do not.
    let point = read(AttributeType::EcPoint)?.unwrap_or_default();
    PublicKey::new(kind, &point).or_else(|bare_error| {
        let wrapped = OctetStringRef::from_der(&point).map_err(|_| bare_error)?;
        PublicKey::new(kind, wrapped.as_bytes())
    })
}

fn digest_info(hash: Hash, digest: &[u8]) -> Result<Vec<u8>> {
    let algorithm = AlgorithmIdentifierOwned { oid: hash.oid(), parameters: Some(Any::null()) };
    OctetString::new(digest).and_then(|digest| DigestInfo { algorithm, digest }.to_der()).map_err(Error::invalid)
}

fn pss_parameters(hash: Hash) -> PkcsPssParams {
    let (hash_alg, mgf, salt_bytes) = match hash {
        Hash::Sha256 => (MechanismType::SHA256, PkcsMgfType::MGF1_SHA256, 32),
        Hash::Sha384 => (MechanismType::SHA384, PkcsMgfType::MGF1_SHA384, 48),
        Hash::Sha512 => (MechanismType::SHA512, PkcsMgfType::MGF1_SHA512, 64),
    };
    PkcsPssParams { hash_alg, mgf, s_len: salt_bytes.into() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_fails;

    #[test]
    fn a_uri_is_decoded_and_its_pin_is_never_shown() {
        let key = Pkcs11Key::parse("token=My%20HSM;id=%01%ff;pin-value=1?module-path=/m.so&pin-value=12%2634").unwrap();
        assert_eq!(key.token.unwrap(), "My HSM");
        assert_eq!(key.id.unwrap(), [1, 0xff]);
        assert_eq!(key.pin.unwrap(), "12&34");
        assert_eq!(key.name, "pkcs11:token=My%20HSM;id=%01%ff");
    }

    #[test]
    fn a_uri_must_name_a_token_a_key_and_a_module() {
        assert_fails(Pkcs11Key::parse("object=k?module-path=/m.so"), "token or slot-id");
        assert_fails(Pkcs11Key::parse("token=t?module-path=/m.so"), "object or id");
        assert_fails(Pkcs11Key::parse("token=t;object=k?module-path=m.so"), "absolute module-path");
        assert_fails(Pkcs11Key::parse("token=t;objcet=k?module-path=/m.so"), "`objcet`");
    }
}
