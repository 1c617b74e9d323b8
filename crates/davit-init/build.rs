//! Compiles this crate's own source into the guest's executable, which the library embeds.
//!
//! The executable uses no C library, so it is static without `libc.a` or a musl target. Its flags are fixed here, so it
//! is small and optimised in every profile.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

const CODEGEN_OPTIONS: [&str; 9] = [
    "opt-level=s",
    "lto=fat",
    "codegen-units=1",
    "panic=abort",
    "strip=symbols",
    "relocation-model=static",
    "link-arg=-nostartfiles",
    "link-arg=-nostdlib",
    "link-arg=-static",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rustc-check-cfg=cfg(freestanding, has_guest)");
    let output = PathBuf::from(env::var("OUT_DIR")?).join("init");

    // Elsewhere davit still builds, and refuses to start a guest.
    let arch = env::var("CARGO_CFG_TARGET_ARCH")?;
    if env::var("CARGO_CFG_TARGET_OS")? != "linux" || !matches!(arch.as_str(), "x86_64" | "aarch64") {
        return Ok(std::fs::write(output, [])?);
    }
    println!("cargo::rustc-cfg=has_guest");

    let mut rustc = Command::new(env::var("RUSTC")?);
    rustc.args(["src/lib.rs", "--edition=2024", "--crate-name=init", "--crate-type=bin", "--cap-lints=allow"]);
    rustc.args(["--cfg=freestanding", "--cfg=has_guest", "--target", &env::var("TARGET")?]);
    rustc.args(CODEGEN_OPTIONS.map(|option| format!("-C{option}")));
    if let Ok(linker) = env::var("RUSTC_LINKER") {
        rustc.arg(format!("-Clinker={linker}"));
    }
    if !rustc.arg("-o").arg(output).status()?.success() {
        return Err("rustc could not compile the guest's init".into());
    }
    Ok(())
}
