//! cosign's encrypted key file: PKCS #8 in a NaCl secretbox under an scrypt key, as JSON inside PEM.

use crypto_secretbox::XSalsa20Poly1305;
use crypto_secretbox::aead::{Aead, KeyInit};
use davit_base::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::encoding::{base64, from_json, to_pem, unbase64};

/// The PEM labels. The second is what cosign 1 wrote.
pub const LABELS: [&str; 2] = ["ENCRYPTED SIGSTORE PRIVATE KEY", "ENCRYPTED COSIGN PRIVATE KEY"];

const KDF: &str = "scrypt";
const CIPHER: &str = "nacl/secretbox";

/// What cosign writes. It reads only three sets of parameters, so this is not ours to tune.
const COST: Cost = Cost { n: 1 << 16, r: 8, p: 1 };

/// Eight times the highest cost that cosign knows; a damaged file cannot ask for more than a GiB.
const MAX_WORK: u128 = 1 << 23;

#[derive(Serialize, Deserialize)]
struct Sealed {
    kdf: Kdf,
    cipher: Cipher,
    ciphertext: String,
}

#[derive(Serialize, Deserialize)]
struct Kdf {
    name: String,
    params: Cost,
    salt: String,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cost {
    #[serde(rename = "N")]
    n: u64,
    r: u32,
    p: u32,
}

#[derive(Serialize, Deserialize)]
struct Cipher {
    name: String,
    nonce: String,
}

fn cipher(password: &[u8], salt: &[u8], Cost { n, r, p }: Cost) -> Result<XSalsa20Poly1305> {
    let affordable = n.is_power_of_two() && u128::from(n) * u128::from(r) * u128::from(p) <= MAX_WORK;
    let log_n = u8::try_from(n.trailing_zeros()).ok().filter(|_| affordable);
    let params = log_n.and_then(|log_n| scrypt::Params::new(log_n, r, p).ok());
    let params = params.ok_or_else(|| Error::usage("the key's scrypt parameters are out of range"))?;
    let mut key = [0; 32];
    scrypt::scrypt(password, salt, &params, &mut key).map_err(Error::usage)?;
    Ok(XSalsa20Poly1305::new(&key.into()))
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| Error::storage("the system gave no random numbers"))?;
    Ok(bytes)
}

/// The text of a key file.
pub fn seal(pkcs8: &[u8], password: &[u8]) -> Result<String> {
    let salt = random::<32>()?;
    let nonce = random::<24>()?;
    let ciphertext = cipher(password, &salt, COST)?.encrypt(&nonce.into(), pkcs8);
    let sealed = Sealed {
        kdf: Kdf { name: KDF.into(), params: COST, salt: base64(salt) },
        cipher: Cipher { name: CIPHER.into(), nonce: base64(nonce) },
        ciphertext: base64(ciphertext.map_err(|_| Error::usage("the key cannot be encrypted"))?),
    };
    Ok(to_pem(LABELS[0], &serde_json::to_vec(&sealed).map_err(Error::usage)?))
}

/// The PKCS #8 inside the content of a PEM block.
pub fn open(content: &[u8], password: &[u8]) -> Result<Vec<u8>> {
    let sealed: Sealed = from_json(content, "the encrypted key")?;
    let nonce = <[u8; 24]>::try_from(unbase64(&sealed.cipher.nonce, "the key's nonce")?);
    let (KDF, CIPHER, Ok(nonce)) = (sealed.kdf.name.as_str(), sealed.cipher.name.as_str(), nonce) else {
        return Err(Error::usage(format!("the key is not encrypted with {KDF} and {CIPHER}")));
    };
    cipher(password, &unbase64(&sealed.kdf.salt, "the key's salt")?, sealed.kdf.params)?
        .decrypt(&nonce.into(), unbase64(&sealed.ciphertext, "the encrypted key")?.as_slice())
        .map_err(|_| Error::usage("the password is wrong").hint("check COSIGN_PASSWORD, or unset it to be asked"))
}
