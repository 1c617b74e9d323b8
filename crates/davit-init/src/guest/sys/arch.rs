//! The part of a system call that depends on the processor: its number, and the instruction.

const fn by_arch(x86_64: usize, aarch64: usize) -> usize {
    if cfg!(target_arch = "x86_64") { x86_64 } else { aarch64 }
}

pub const CHDIR: usize = by_arch(80, 49);
pub const CHROOT: usize = by_arch(161, 51);
pub const CLOCK_GETTIME: usize = by_arch(228, 113);
pub const CLONE: usize = by_arch(56, 220);
pub const CLOSE: usize = by_arch(3, 57);
pub const CONNECT: usize = by_arch(42, 203);
pub const DUP3: usize = by_arch(292, 24);
pub const EXECVE: usize = by_arch(59, 221);
pub const EXIT_GROUP: usize = by_arch(231, 94);
pub const FACCESSAT: usize = by_arch(269, 48);
pub const FCHOWN: usize = by_arch(93, 55);
pub const FCNTL: usize = by_arch(72, 25);
pub const FINIT_MODULE: usize = by_arch(313, 273);
pub const GETDENTS64: usize = by_arch(217, 61);
pub const GETPID: usize = by_arch(39, 172);
pub const IOCTL: usize = by_arch(16, 29);
pub const KILL: usize = by_arch(62, 129);
pub const MKDIRAT: usize = by_arch(258, 34);
pub const MOUNT: usize = by_arch(165, 40);
pub const OPENAT: usize = by_arch(257, 56);
pub const PIPE2: usize = by_arch(293, 59);
pub const PPOLL: usize = by_arch(271, 73);
pub const PRLIMIT64: usize = by_arch(302, 261);
pub const READ: usize = by_arch(0, 63);
pub const READLINKAT: usize = by_arch(267, 78);
pub const REBOOT: usize = by_arch(169, 142);
pub const RT_SIGPROCMASK: usize = by_arch(14, 135);
pub const SETGID: usize = by_arch(106, 144);
pub const SETGROUPS: usize = by_arch(116, 159);
pub const SETHOSTNAME: usize = by_arch(170, 161);
pub const SETSID: usize = by_arch(112, 157);
pub const SETUID: usize = by_arch(105, 146);
pub const SIGNALFD4: usize = by_arch(289, 74);
pub const SOCKET: usize = by_arch(41, 198);
pub const SYMLINKAT: usize = by_arch(266, 36);
pub const SYNC: usize = by_arch(162, 81);
pub const UMOUNT2: usize = by_arch(166, 39);
pub const UNLINKAT: usize = by_arch(263, 35);
pub const UNSHARE: usize = by_arch(272, 97);
pub const WAIT4: usize = by_arch(61, 260);
pub const WRITE: usize = by_arch(1, 64);

/// # Safety
/// The arguments must be what the call expects, and the memory that they point to must be valid for it.
pub unsafe fn syscall(number: usize, [a, b, c, d, e]: [usize; 5]) -> isize {
    let result;
    // SAFETY: this is Linux's calling convention, and the caller vouches for the rest.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        core::arch::asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e,
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        core::arch::asm!(
            "svc 0",
            in("x8") number,
            inlateout("x0") a => result,
            in("x1") b, in("x2") c, in("x3") d, in("x4") e,
            options(nostack),
        );
    }
    result
}
