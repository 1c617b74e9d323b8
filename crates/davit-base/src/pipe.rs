//! Waits for a pipe or a terminal, which can last for ever and which dropping a future does not end.
//!
//! They end with a cancellation once the process is told to stop. The command sets [`stop_flag`] from its signal
//! handlers. A program that embeds davit does not, so there they last.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::{Error, Result, task};

const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(50);

static STOP: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Setting it ends every wait of this module, for the rest of the process's life.
pub fn stop_flag() -> Arc<AtomicBool> {
    Arc::clone(&STOP)
}

fn check_stop() -> Result<()> {
    if STOP.load(Ordering::SeqCst) { Err(Error::cancelled()) } else { Ok(()) }
}

/// Blocks until `work` has ended or the process is told to stop. In the second case `work` is left behind on its
/// thread, so it must own nothing that needs cleaning up.
pub fn until_stopped<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || drop(sender.send(work()))).map_err(task::no_thread)?;
    loop {
        let received = receiver.recv_timeout(STOP_CHECK_INTERVAL);
        check_stop()?;
        match received {
            Ok(value) => return Ok(value),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Err(Error::cancelled()),
        }
    }
}

/// Opens a file that the user named. A named pipe waits here for its other end.
pub fn open_with(path: &Path, open: fn(&Path) -> io::Result<File>) -> io::Result<File> {
    if !path.metadata().is_ok_and(|found| found.file_type().is_fifo()) {
        return open(path);
    }
    let path = path.to_owned();
    until_stopped(move || open(&path))?
}

/// A file, a pipe or a terminal. A read that has to wait fails once the process is told to stop.
#[derive(Debug)]
pub struct Input(pub File);

impl Input {
    pub fn open(path: &Path) -> io::Result<Self> {
        open_with(path, |path| File::open(path)).map(Self)
    }

    pub fn stdin() -> io::Result<Self> {
        Ok(Self(io::stdin().as_fd().try_clone_to_owned()?.into()))
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let timeout = Timespec { tv_sec: 0, tv_nsec: STOP_CHECK_INTERVAL.subsec_nanos().into() };
        loop {
            match poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&timeout)) {
                Ok(0) | Err(Errno::INTR) => check_stop()?,
                _ => return self.0.read(buffer),
            }
        }
    }
}
