//! From a tar entry's metadata to an inode's.

use std::collections::BTreeSet;

use davit_archive::{Entry, Kind};
use davit_base::Result;
use davit_ext4::{Attributes, Time, Xattr};

use crate::acl::Acl;
use crate::device::ext4_error;

/// Attributes with these prefixes describe the machine that built the image. Overlay's would also change what a guest sees through its own
/// overlay. Names outside Linux's namespaces, such as `com.apple.provenance`, are dropped too.
const BUILD_HOST_PREFIXES: [&[u8]; 4] =
    [b"user.overlay.", b"trusted.overlay.", b"user.fuseoverlayfs.", b"security.selinux"];

/// The names of the attributes that were left out: enough of them for a report.
#[derive(Default)]
pub struct DroppedXattrs(pub BTreeSet<String>);

impl DroppedXattrs {
    pub fn add(&mut self, name: String) {
        const MAX_NAMES: usize = 16;
        self.0.insert(name);
        if self.0.len() > MAX_NAMES {
            self.0.pop_last();
        }
    }
}

/// An ACL as text, which has to wait for the finished tree: it may name users of the image.
pub struct TextAcl {
    pub name: &'static [u8],
    pub text: Vec<u8>,
}

/// Returns the entry's attributes, and its ACLs that are in text form.
pub fn convert(entry: &mut Entry, dropped: &mut DroppedXattrs) -> Result<(Attributes, Vec<TextAcl>)> {
    let time = |time: davit_archive::Time| Time { seconds: time.seconds, nanos: time.nanos };
    let is_link = matches!(entry.kind, Kind::Symlink(_));
    let mut attributes = Attributes {
        mode: if is_link { 0o777 } else { entry.mode },
        uid: entry.uid,
        gid: entry.gid,
        atime: time(entry.atime.unwrap_or(entry.mtime)),
        mtime: time(entry.mtime),
        ctime: time(entry.ctime.unwrap_or(entry.mtime)),
        xattrs: Vec::new(),
    };

    let mut texts = Vec::new();
    for (name, text, applies) in [
        (Xattr::ACCESS_ACL, entry.access_acl.take(), !is_link),
        (Xattr::DEFAULT_ACL, entry.default_acl.take(), entry.kind == Kind::Directory),
    ] {
        // Where both forms are there, the attribute has the ids that the builder saw.
        let stored =
            entry.xattrs.extract_if(.., |(found, _)| found == name).last().filter(|(_, value)| !value.is_empty());
        match (stored, text) {
            (Some((_, value)), _) if applies => set_acl(&mut attributes, name, &Acl::from_xattr(&value)?)?,
            (None, Some(text)) if applies => texts.push(TextAcl { name, text }),
            _ => {}
        }
    }

    for (name, value) in &entry.xattrs {
        let from_build_host = BUILD_HOST_PREFIXES.iter().any(|start| name.starts_with(start));
        let kept = if from_build_host { None } else { Xattr::new(name, value).map_err(ext4_error)? };
        match kept {
            Some(xattr) => attributes.xattrs.push(xattr),
            None => dropped.add(String::from_utf8_lossy(&name[..name.len().min(255)]).into_owned()),
        }
    }
    Ok((attributes, texts))
}

/// As the kernel does: an access ACL sets the mode, and is stored only if it says more than the mode.
pub fn set_acl(attributes: &mut Attributes, name: &[u8], acl: &Acl) -> Result<()> {
    let access = name == Xattr::ACCESS_ACL;
    if access && !acl.is_empty() {
        attributes.mode = attributes.mode & !0o777 | acl.mode();
    }
    if !(acl.is_empty() || access && acl.is_minimal()) {
        attributes.xattrs.extend(Xattr::new(name, &acl.to_xattr()).map_err(ext4_error)?);
    }
    Ok(())
}
