//! Whatever a trusted signer signs, it counts only for the content that it names.

use std::path::Path;

use davit_oci::Manifest;
use davit_testkit::pki::sha256;
use serde_json::Value;
use tempfile::TempDir;

use super::signers::{Signers, drafts};
use super::verifier::{Verifier, content};
use super::{Form, split_first_line};
use crate::{Target, tagged};

pub struct Claims {
    signers: Signers,
    verifier: Verifier,
    signed: Manifest,
    other: Manifest,
    _folder: TempDir,
}

impl Target for Claims {
    fn open(_: &Path) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let signers = Signers::generate(folder.path());
        let verifier = Verifier::new(folder.path());
        Self { signers, verifier, signed: content("signed"), other: content("other"), _folder: folder }
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        drafts(&self.signed).into_iter().map(|(form, draft)| tagged(form as u8, draft)).collect()
    }

    fn check(&self, input: &[u8]) -> bool {
        let Some((form, draft)) = Form::split(input) else { return false };
        let envelope = self.signers.seal(form, draft);
        if self.verifier.verify(form, &envelope, &self.signed).is_none() {
            return false;
        }
        assert!(names_subject(form, draft, &self.signed), "it counts for content that it does not name");
        assert_eq!(self.verifier.verify(form, &envelope, &self.other), None, "it counts for other content");
        true
    }
}

/// Whether a reader that knows only JSON finds the subject where the format puts it.
fn names_subject(form: Form, draft: &[u8], subject: &Manifest) -> bool {
    let json = match form {
        Form::Timestamp => return draft.windows(32).any(|hash| hash == sha256(subject.bytes())),
        Form::Jws | Form::Cose => split_first_line(draft).1,
        _ => draft,
    };
    // A field that davit passes over may hold what `Value` cannot, such as a number of any size.
    let Ok(document) = serde_json::from_slice::<Value>(json) else { return true };
    let digest = subject.digest();
    match form {
        Form::Bundle | Form::File => {
            let mut subjects = document["subject"].as_array().into_iter().flatten();
            subjects.any(|one| one["digest"]["sha256"] == digest.hex())
        }
        // Early releases of cosign wrote these keys with capitals.
        Form::Simple => {
            let lower: Value = serde_json::from_str(&document.to_string().to_lowercase()).unwrap();
            lower["critical"]["image"]["docker-manifest-digest"] == digest.as_str()
        }
        Form::Nv2 => document["digest"] == digest.as_str(),
        _ => document["targetArtifact"]["digest"] == digest.as_str(),
    }
}
