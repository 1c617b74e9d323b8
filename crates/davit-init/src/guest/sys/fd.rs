//! Descriptors: files, pipes, sockets and terminals.

use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicUsize, Ordering};

use super::arch;
use super::call::{Result, call, input, output};
use crate::WindowSize;

pub const O_RDONLY: usize = 0;
pub const O_WRONLY: usize = 0o1;
pub const O_RDWR: usize = 0o2;
pub const O_CREAT: usize = 0o100;
pub const O_EXCL: usize = 0o200;
pub const O_NOCTTY: usize = 0o400;
pub const O_NONBLOCK: usize = 0o4000;
pub const O_SYNC: usize = 0o4_010_000;
pub(super) const O_CLOEXEC: usize = 0o2_000_000;

pub const POLLIN: u16 = 0x1;
pub const POLLOUT: u16 = 0x4;
pub const POLLHUP: u16 = 0x10;

pub const AF_INET: u16 = 2;
const AF_VSOCK: u16 = 40;
const SOCK_STREAM: usize = 1;
pub const SOCK_DGRAM: usize = 2;

/// Closed when dropped.
pub struct Fd(pub(super) usize);

impl Drop for Fd {
    fn drop(&mut self) {
        let _ = unsafe { call(arch::CLOSE, [self.0]) };
    }
}

impl Fd {
    pub fn read(&self, buffer: &mut [u8]) -> Result<usize> {
        unsafe { call(arch::READ, [self.0, output(buffer), buffer.len()]) }
    }

    pub fn write(&self, bytes: &[u8]) -> Result<usize> {
        unsafe { call(arch::WRITE, [self.0, input(bytes), bytes.len()]) }
    }

    pub fn write_all(&self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes)?..];
        }
        Ok(())
    }

    /// # Safety
    /// `T` must be the structure that `command` takes.
    pub unsafe fn ioctl<T>(&self, command: usize, argument: &mut T) -> Result<()> {
        unsafe { call(arch::IOCTL, [self.0, command, output(argument)]) }.map(drop)
    }

    pub fn set_nonblocking(&self) -> Result<()> {
        const F_SETFL: usize = 4;
        unsafe { call(arch::FCNTL, [self.0, F_SETFL, O_NONBLOCK]) }.map(drop)
    }

    pub fn duplicate(&self) -> Result<Self> {
        const F_DUPFD_CLOEXEC: usize = 1030;
        unsafe { call(arch::FCNTL, [self.0, F_DUPFD_CLOEXEC, 0]) }.map(Self)
    }

    /// The copy stays open on `execve`.
    pub fn duplicate_to(&self, number: usize) -> Result<()> {
        unsafe { call(arch::DUP3, [self.0, number, 0]) }.map(drop)
    }

    pub fn set_owner(&self, uid: u32) -> Result<()> {
        const SAME_GROUP: usize = u32::MAX as usize;
        unsafe { call(arch::FCHOWN, [self.0, uid as usize, SAME_GROUP]) }.map(drop)
    }

    /// Opens the other end of a pseudoterminal's master.
    pub fn open_terminal_peer(&self) -> Result<Self> {
        const TIOCSPTLCK: usize = 0x4004_5431;
        const TIOCGPTPEER: usize = 0x5441;
        unsafe { self.ioctl(TIOCSPTLCK, &mut 0_i32) }?;
        unsafe { call(arch::IOCTL, [self.0, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC]) }.map(Self)
    }

    pub fn make_controlling_terminal(&self) -> Result<()> {
        const TIOCSCTTY: usize = 0x540e;
        unsafe { call(arch::IOCTL, [self.0, TIOCSCTTY, 0]) }.map(drop)
    }

    pub fn set_window_size(&self, size: WindowSize) -> Result<()> {
        const TIOCSWINSZ: usize = 0x5414;
        unsafe { self.ioctl(TIOCSWINSZ, &mut [size.rows, size.columns, 0, 0]) }
    }
}

/// The console's descriptor, which is stderr at first.
static CONSOLE: AtomicUsize = AtomicUsize::new(2);

fn console() -> ManuallyDrop<Fd> {
    ManuallyDrop::new(Fd(CONSOLE.load(Ordering::Relaxed)))
}

/// There is nowhere to report a failure.
pub fn write_to_console(bytes: &[u8]) {
    let _ = console().write_all(bytes);
}

/// Gives the console another descriptor, so that stderr can be replaced.
pub fn keep_console() -> Result<()> {
    CONSOLE.store(ManuallyDrop::new(console().duplicate()?).0, Ordering::Relaxed);
    Ok(())
}

pub struct Pipe {
    pub reader: Fd,
    pub writer: Fd,
}

pub fn pipe() -> Result<Pipe> {
    let mut ends = [0_i32; 2];
    unsafe { call(arch::PIPE2, [output(&mut ends), O_CLOEXEC]) }?;
    let [reader, writer] = ends.map(|end| Fd(end as usize));
    Ok(Pipe { reader, writer })
}

pub fn socket(family: u16, kind: usize) -> Result<Fd> {
    unsafe { call(arch::SOCKET, [family.into(), kind | O_CLOEXEC, 0]) }.map(Fd)
}

pub fn connect_to_vsock_host(port: u32) -> Result<Fd> {
    /// `struct sockaddr_vm`.
    #[repr(C)]
    struct Address {
        family: u16,
        reserved: u16,
        port: u32,
        cid: u32,
        flags: u32,
    }
    const HOST_CID: u32 = 2;

    let socket = socket(AF_VSOCK, SOCK_STREAM)?;
    let address = Address { family: AF_VSOCK, reserved: 0, port, cid: HOST_CID, flags: 0 };
    unsafe { call(arch::CONNECT, [socket.0, input(&address), size_of::<Address>()]) }?;
    Ok(socket)
}

/// `struct pollfd`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct PollFd {
    fd: i32,
    wanted: u16,
    pub returned: u16,
}

impl PollFd {
    /// With no descriptor, the entry is ignored.
    pub fn new(fd: Option<&Fd>, wanted: u16) -> Self {
        Self { fd: fd.map_or(-1, |fd| fd.0 as i32), wanted, returned: 0 }
    }
}

pub fn poll(entries: &mut [PollFd], timeout_ms: Option<u64>) -> Result<()> {
    let mut timespec = timeout_ms.map(|ms| [ms / 1000, ms % 1000 * 1_000_000]);
    let timeout = timespec.as_mut().map_or(0, output);
    unsafe { call(arch::PPOLL, [output(entries), entries.len(), timeout]) }.map(drop)
}
