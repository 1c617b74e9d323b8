//! POSIX ACLs, from a tar entry's text or attribute to what Linux would store after `setfacl`.

use davit_archive::shown;
use davit_base::{Error, Result};

const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

const VERSION: [u8; 4] = [2, 0, 0, 0];
const NO_ID: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AccountKind {
    User,
    Group,
}

/// Looks a name up in the image's `/etc/passwd` or `/etc/group`.
pub type LookUp<'a> = dyn FnMut(&str, AccountKind) -> Option<u32> + 'a;

/// The derived order is the one that the kernel demands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct AclEntry {
    tag: u16,
    id: u32,
    perm: u16,
}

impl AclEntry {
    fn decode(bytes: &[u8; 8]) -> Self {
        let [tag_low, tag_high, perm_low, perm_high, id @ ..] = *bytes;
        Self {
            tag: u16::from_le_bytes([tag_low, tag_high]),
            id: u32::from_le_bytes(id),
            perm: u16::from_le_bytes([perm_low, perm_high]),
        }
    }

    /// Parses one entry, such as `user:joe:r--:1000`. star and bsdtar add the id; GNU tar gives the name alone.
    fn parse(text: &str, look_up: &mut LookUp<'_>) -> Result<Self> {
        let malformed = || Error::invalid(format!("its ACL has the malformed entry {}", shown(text.as_bytes())));
        let (kind, name, rights, id) = match text.split(':').map(str::trim).collect::<Vec<_>>()[..] {
            [kind, rights] => (kind, "", rights, ""),
            [kind, name, rights] => (kind, name, rights, name),
            [kind, name, rights, id] => (kind, name, rights, id),
            _ => return Err(malformed()),
        };
        let tag = match (kind, name) {
            ("user" | "u", "") => OWNER,
            ("user" | "u", _) => USER,
            ("group" | "g", "") => OWNING_GROUP,
            ("group" | "g", _) => GROUP,
            ("mask" | "m", "") => MASK,
            ("other" | "o", "") => OTHERS,
            _ => return Err(malformed()),
        };

        let id = match id.parse() {
            Ok(id) => id,
            Err(_) if name.is_empty() => NO_ID,
            Err(_) => {
                let kind = if tag == GROUP { AccountKind::Group } else { AccountKind::User };
                // Leaving the entry out could give that user the wider rights of everybody else.
                look_up(name, kind).ok_or_else(|| {
                    let name = shown(name.as_bytes());
                    Error::invalid(format!("its ACL names {name}, which the image's /etc/passwd or /etc/group lacks"))
                })?
            }
        };

        let mut perm = 0;
        for letter in rights.chars() {
            perm |= match letter {
                'r' => 4,
                'w' => 2,
                'x' => 1,
                '-' => 0,
                _ => return Err(malformed()),
            };
        }
        Ok(Self { tag, id, perm })
    }

    fn is_named(&self) -> bool {
        matches!(self.tag, USER | GROUP)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Acl(Vec<AclEntry>);

impl Acl {
    /// Parses the value of `system.posix_acl_access` or `system.posix_acl_default`.
    pub fn from_xattr(value: &[u8]) -> Result<Self> {
        let Some((entries, [])) = value.strip_prefix(&VERSION).map(<[u8]>::as_chunks::<8>) else {
            return Err(Error::invalid("its ACL attribute is malformed"));
        };
        Self::validated(entries.iter().map(AclEntry::decode).collect())
    }

    /// Parses entries that are separated by commas or line ends, with `#` comments.
    pub fn from_text(text: &[u8], look_up: &mut LookUp<'_>) -> Result<Self> {
        let mut entries = Vec::new();
        for line in String::from_utf8_lossy(text).lines() {
            let line = line.split_once('#').map_or(line, |(before, _comment)| before);
            for field in line.split(',').map(str::trim).filter(|field| !field.is_empty()) {
                entries.push(AclEntry::parse(field, look_up)?);
            }
        }

        // As setfacl does, work out a missing mask.
        if entries.iter().any(AclEntry::is_named) && !entries.iter().any(|entry| entry.tag == MASK) {
            let masked = entries.iter().filter(|entry| entry.is_named() || entry.tag == OWNING_GROUP);
            entries.push(AclEntry { tag: MASK, id: NO_ID, perm: masked.fold(0, |perm, entry| perm | entry.perm) });
        }
        Self::validated(entries)
    }

    fn validated(mut entries: Vec<AclEntry>) -> Result<Self> {
        for entry in entries.iter_mut().filter(|entry| !entry.is_named()) {
            entry.id = NO_ID;
        }
        entries.sort_unstable();

        let count = |tag| entries.iter().filter(|entry| entry.tag == tag).count();
        let named = count(USER) + count(GROUP);
        let masks = count(MASK);
        let is_valid = [OWNER, OWNING_GROUP, OTHERS].into_iter().all(|tag| count(tag) == 1)
            && entries.len() == 3 + named + masks
            && (masks == 1 || masks + named == 0)
            && entries.iter().all(|entry| entry.perm <= 7);
        if !is_valid && !entries.is_empty() {
            return Err(Error::invalid("its ACL is incomplete or contradicts itself"));
        }
        Ok(Self(entries))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the mode alone says the same.
    pub fn is_minimal(&self) -> bool {
        self.0.len() <= 3
    }

    /// The nine permission bits that go with this as an access ACL.
    pub fn mode(&self) -> u16 {
        let perm = |tag| self.0.iter().find(|entry| entry.tag == tag).map(|entry| entry.perm);
        let group = perm(MASK).or(perm(OWNING_GROUP));
        perm(OWNER).unwrap_or(0) << 6 | group.unwrap_or(0) << 3 | perm(OTHERS).unwrap_or(0)
    }

    pub fn to_xattr(&self) -> Vec<u8> {
        let mut value = VERSION.to_vec();
        for entry in &self.0 {
            value.extend(entry.tag.to_le_bytes());
            value.extend(entry.perm.to_le_bytes());
            value.extend(entry.id.to_le_bytes());
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Acl> {
        Acl::from_text(text.as_bytes(), &mut |name, kind| {
            (name == "joe").then_some(if kind == AccountKind::Group { 20 } else { 10 })
        })
    }

    #[test]
    fn every_tool_s_text_gives_the_same_entries() {
        let expected = [
            (OWNER, NO_ID, 6),
            (USER, 10, 7),
            (OWNING_GROUP, NO_ID, 0),
            (GROUP, 20, 4),
            (MASK, NO_ID, 4),
            (OTHERS, NO_ID, 1),
        ]
        .map(|(tag, id, perm)| AclEntry { tag, id, perm });
        for text in [
            "user::rw-\nuser:joe:rwx\t#effective:r--\ngroup::---\ngroup:joe:r--\nmask::r--\nother::--x\n",
            "user::rw-,group::---,other::--x,user:ann:rwx:10,group:bob:r--:20,mask::r--",
            "u::rw,u:10:rwx,g::-,g:20:r,m:r,o:x",
        ] {
            let acl = parse(text).unwrap();
            assert_eq!((&acl.0[..], acl.mode()), (&expected[..], 0o641), "{text}");
            assert_eq!(Acl::from_xattr(&acl.to_xattr()).unwrap(), acl);
        }
        assert_eq!(parse("u::r,u:1:w,g::x,o::-").unwrap().mode(), 0o430);
    }

    #[test]
    fn refuses_what_the_kernel_would() {
        for text in ["u::r,g::r", "u::r,u::w,g::r,o::r", "u::r,g::r,o::q", "u::r,u:ann:r,g::r,o::r", "x::r"] {
            assert!(parse(text).is_err(), "{text}");
        }
        assert!(Acl::from_xattr(&[2, 0, 0, 0, 1]).is_err());
    }
}
