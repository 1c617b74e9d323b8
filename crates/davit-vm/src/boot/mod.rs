//! What a guest boots from: a kernel, and an initramfs with davit's init and the modules that the kernel needs.

mod cache;
mod cpio;
mod image;
mod kernel;
mod modules;
mod needs;

pub use self::cache::BootCache;
pub use self::kernel::Kernel;
pub use self::needs::{Needs, Transport};
