//! The end of an instance.

use davit_base::{Result, task};
use davit_store::database::Change;
use serde::Serialize;
use tracing::Instrument;

use super::folder::Folder;
use super::{Id, Instances, span};
use crate::cache::touch;
use crate::metrics::Tally;

#[derive(Debug, Serialize)]
pub struct Deleted {
    pub id: Id,
    /// False if there was no such instance.
    pub deleted: bool,
    /// Whether a `create` was under way.
    pub interrupted: bool,
}

impl Instances {
    /// Interrupts a `create` of it in any process, and removes its folder, and with that its pin.
    pub async fn delete(&self, id: &Id) -> Result<Deleted> {
        self.remove(self.folder(id)).instrument(span(id)).await
    }

    async fn remove(&self, folder: Folder) -> Result<Deleted> {
        let (id, (lock, interrupted)) = (folder.id.clone(), folder.turn_to_delete().await?);
        let removed = task::blocking(move || {
            if let Ok(Some(record)) = folder.any_record() {
                tracing::Span::current().record("resolved_digest", record.image.resolved_digest.as_str());
                // It was in use until now, however long ago it started.
                touch(&folder.rootdisk(&record).with_extension("meta.json"));
            }
            folder.remove().map(|deleted| (deleted, lock))
        });
        let (deleted, _lock) = removed.await?;
        let tally = Tally::default();
        tally.change(Change::Remove(id.to_string()));
        tally.save(&self.node.host.state_dir).await;
        tracing::info!(deleted, interrupted, "the instance is gone");
        Ok(Deleted { id, deleted, interrupted })
    }
}
