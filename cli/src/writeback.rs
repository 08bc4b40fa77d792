//! Sends a large file to its disk while it is still being written, so that little is left for the
//! last sync.

use std::fs::File;
use std::io;
use std::thread::{self, JoinHandle};

const STEP_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Writeback {
    unsynced_bytes: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Writeback {
    /// Counts bytes that were written, and starts a sync if enough wait and none is under way.
    pub fn note(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        self.unsynced_bytes += bytes;
        if self.unsynced_bytes < STEP_BYTES
            || self
                .syncing
                .as_ref()
                .is_some_and(|sync| !sync.is_finished())
        {
            return Ok(());
        }
        self.wait()?;

        let file = file.try_clone()?;
        self.syncing = Some(thread::Builder::new().spawn(move || file.sync_data())?);
        self.unsynced_bytes = 0;
        Ok(())
    }

    /// The kernel tells of a failed write only once, so no sync's result may be dropped.
    pub fn wait(&mut self) -> io::Result<()> {
        let Some(syncing) = self.syncing.take() else {
            return Ok(());
        };
        syncing
            .join()
            .unwrap_or_else(|_| Err(io::Error::other("the sync failed")))
    }
}
