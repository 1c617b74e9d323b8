//! A file that keeps connection settings from the server across restarts. It holds credentials, so it is private.

use std::path::PathBuf;

use davit_base::{Error, Result};
use davit_oci::Digest;
use davit_store::{durable, files};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::messages::ConnectionSettingsOffers;

const FORMAT_VERSION: u32 = 1;

pub struct SavedOffer {
    pub path: PathBuf,
    /// The digest of `server.endpoint`. Settings from one server do not apply once the operator names another.
    pub server: Digest,
}

#[derive(Serialize, Deserialize)]
struct Content {
    version: u32,
    server: Digest,
    /// The protobuf message, in hex.
    offer: String,
}

impl SavedOffer {
    /// A file that cannot be used costs a warning, since the supervisor's own file is a way to reach the server.
    pub fn load(&self) -> Option<ConnectionSettingsOffers> {
        self.read().inspect_err(|error| tracing::warn!("{error}")).ok()?
    }

    fn read(&self) -> Result<Option<ConnectionSettingsOffers>> {
        let Some(bytes) = files::read_optional(&self.path)? else { return Ok(None) };
        let unusable =
            || Error::storage(format!("ignoring {}, which is damaged or from a newer davit", self.path.display()));
        let content: Content = serde_json::from_slice(&bytes).map_err(|_| unusable())?;
        if content.version != FORMAT_VERSION {
            return Err(unusable());
        }
        let encoded = hex::decode(content.offer).map_err(|_| unusable())?;
        let offer = ConnectionSettingsOffers::decode(&encoded[..]).map_err(|_| unusable())?;
        Ok((content.server == self.server).then_some(offer))
    }

    /// After an error, the settings from before are still the saved ones.
    pub fn save(&self, offer: &ConnectionSettingsOffers) -> Result<()> {
        let before = self.load().unwrap_or_default();
        let result = self.write(offer);
        // A failed write may still have renamed the new file into place.
        if result.is_err() && self.load().as_ref() == Some(offer) {
            self.write(&before)?;
        }
        result
    }

    fn write(&self, offer: &ConnectionSettingsOffers) -> Result<()> {
        let offer = hex::encode(offer.encode_to_vec());
        let content = Content { version: FORMAT_VERSION, server: self.server.clone(), offer };
        let staged = durable::Staged::private_file_in(durable::parent(&self.path))?;
        staged.write_all(&serde_json::to_vec_pretty(&content).map_err(Error::storage)?)?;
        staged.commit(&self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_apply_only_to_the_server_that_gave_them() {
        let dir = tempfile::tempdir().unwrap();
        let file =
            |server: &str| SavedOffer { path: dir.path().join("offer.json"), server: Digest::of(server.as_bytes()) };
        let offer = ConnectionSettingsOffers { hash: vec![1], ..Default::default() };
        file("a").save(&offer).unwrap();
        assert_eq!([file("a").load(), file("b").load()], [Some(offer), None]);

        std::fs::write(file("a").path, "{").unwrap();
        assert_eq!(file("a").load(), None);
    }
}
