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

/// Looks a name up in the image's `/etc/passwd` or, if the flag is set, its `/etc/group`.
pub type Names<'a> = dyn FnMut(&str, bool) -> Result<Option<u32>> + 'a;

/// Tag, id and permissions, in the order that the kernel demands.
#[derive(Debug, PartialEq, Eq)]
pub struct Acl(Vec<(u16, u32, u16)>);

impl Acl {
    /// The value of `system.posix_acl_access` or `system.posix_acl_default`.
    pub fn from_xattr(value: &[u8]) -> Result<Self> {
        let Some((entries, [])) = value.strip_prefix(&VERSION).map(<[u8]>::as_chunks::<8>) else {
            return Err(Error::invalid("its ACL attribute is malformed"));
        };
        let entry = |&[a, b, c, d, ref id @ ..]: &[u8; 8]| {
            (u16::from_le_bytes([a, b]), u32::from_le_bytes(*id), u16::from_le_bytes([c, d]))
        };
        Self::checked(entries.iter().map(entry).collect())
    }

    /// `user::rw-,user:joe:r--:1000,…`, split by commas or line ends, with `#` comments. star and bsdtar add the id;
    /// GNU tar gives the name alone.
    pub fn from_text(text: &[u8], names: &mut Names<'_>) -> Result<Self> {
        let (text, mut entries) = (String::from_utf8_lossy(text), Vec::new());
        let fields = text.lines().flat_map(|line| line.split('#').next().unwrap_or(line).split(',')).map(str::trim);
        for field in fields.filter(|field| !field.is_empty()) {
            let wrong = || Error::invalid(format!("its ACL has the malformed entry {}", shown(field.as_bytes())));
            let (kind, name, rights, id) = match field.split(':').map(str::trim).collect::<Vec<_>>()[..] {
                [kind, rights] => (kind, "", rights, ""),
                [kind, name, rights] => (kind, name, rights, name),
                [kind, name, rights, id] => (kind, name, rights, id),
                _ => return Err(wrong()),
            };
            let tag = match (kind, name.is_empty()) {
                ("user" | "u", true) => OWNER,
                ("user" | "u", false) => USER,
                ("group" | "g", true) => OWNING_GROUP,
                ("group" | "g", false) => GROUP,
                ("mask" | "m", true) => MASK,
                ("other" | "o", true) => OTHERS,
                _ => return Err(wrong()),
            };
            let id = match id.parse() {
                Ok(id) => id,
                Err(_) if name.is_empty() => NO_ID,
                // Leaving the entry out could give that user the wider rights of everybody else.
                Err(_) => names(name, tag == GROUP)?.ok_or_else(|| {
                    Error::invalid(format!(
                        "its ACL names {}, which the image's /etc/passwd or /etc/group lacks",
                        shown(name.as_bytes())
                    ))
                })?,
            };
            let bit = |letter| "-xw.r".find(letter).filter(|_| letter != '.').and_then(|bit| u16::try_from(bit).ok());
            entries.push((
                tag,
                id,
                rights.chars().try_fold(0, |bits, letter| Some(bits | bit(letter)?)).ok_or_else(wrong)?,
            ));
        }
        // As setfacl does, work out a missing mask.
        if entries.iter().any(|entry| matches!(entry.0, USER | GROUP)) && !entries.iter().any(|entry| entry.0 == MASK) {
            let masked = entries.iter().filter(|entry| matches!(entry.0, USER | OWNING_GROUP | GROUP));
            entries.push((MASK, NO_ID, masked.fold(0, |bits, entry| bits | entry.2)));
        }
        Self::checked(entries)
    }

    fn checked(mut entries: Vec<(u16, u32, u16)>) -> Result<Self> {
        entries.iter_mut().filter(|entry| !matches!(entry.0, USER | GROUP)).for_each(|entry| entry.1 = NO_ID);
        entries.sort_unstable();
        let count = |tags: &[u16]| entries.iter().filter(|entry| tags.contains(&entry.0)).count();
        let (named, masks) = (count(&[USER, GROUP]), count(&[MASK]));
        let whole =
            [OWNER, OWNING_GROUP, OTHERS].iter().all(|tag| count(&[*tag]) == 1) && entries.len() == 3 + named + masks;
        let valid = whole && (masks == 1 || masks + named == 0) && entries.iter().all(|entry| entry.2 <= 7);
        if valid || entries.is_empty() {
            Ok(Self(entries))
        } else {
            Err(Error::invalid("its ACL is incomplete or contradicts itself"))
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the mode alone says the same.
    pub fn is_plain(&self) -> bool {
        self.0.len() <= 3
    }

    /// The nine permission bits that go with it as an access ACL.
    pub fn mode(&self) -> u16 {
        let last = |tags: &[u16]| self.0.iter().rfind(|entry| tags.contains(&entry.0)).map_or(0, |entry| entry.2);
        last(&[OWNER]) << 6 | last(&[OWNING_GROUP, MASK]) << 3 | last(&[OTHERS])
    }

    pub fn to_xattr(&self) -> Vec<u8> {
        let entry = |(tag, id, rights): &(u16, u32, u16)| {
            [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
        };
        VERSION.into_iter().chain(self.0.iter().flat_map(entry)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Acl> {
        Acl::from_text(text.as_bytes(), &mut |name, group| Ok((name == "joe").then_some(if group { 20 } else { 10 })))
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
        ];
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
