//! `--platform`, and skopeo's three flags for the same choice.

use davit_base::Result;
use davit_oci::Platform;

#[derive(clap::Args)]
pub struct PlatformArgs {
    /// Take only this platform's image from an index
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<String>,
    #[arg(long, hide = true, conflicts_with = "platform")]
    override_os: Option<String>,
    #[arg(long, hide = true, conflicts_with = "platform")]
    override_arch: Option<String>,
    #[arg(long, hide = true, requires = "override_arch")]
    override_variant: Option<String>,
}

impl PlatformArgs {
    /// `None` if no platform is chosen. crane writes that as `--platform all`.
    pub fn get(&self) -> Result<Option<Platform>> {
        if self.override_os.is_none() && self.override_arch.is_none() {
            return self.platform.as_deref().filter(|name| *name != "all").map(str::parse).transpose();
        }
        let host = Platform::host();
        let mut parts = vec![
            self.override_os.as_deref().unwrap_or(&host.os),
            self.override_arch.as_deref().unwrap_or(&host.architecture),
        ];
        if let Some(variant) = &self.override_variant {
            parts.push(variant);
        }
        parts.join("/").parse().map(Some)
    }
}
