//! Finds the workload's user in the image's `/etc/passwd` and `/etc/group` (image-spec, "Config", `User`).

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::error::{Failure, Result};

#[derive(Debug, PartialEq, Eq)]
pub struct Identity {
    pub uid: u32,
    pub gid: u32,
    /// The primary group, and then the supplementary ones.
    pub groups: Vec<u32>,
    pub home: String,
}

struct User<'a> {
    name: &'a str,
    uid: u32,
    gid: u32,
    home: &'a str,
}

struct Group<'a> {
    name: &'a str,
    gid: u32,
    members: &'a str,
}

/// The kernel reads the highest id as "leave unchanged", which would leave the workload root.
fn parse_id(text: &str) -> Option<u32> {
    text.parse().ok().filter(|id| *id != u32::MAX)
}

fn parse_user(line: &str) -> Option<User<'_>> {
    let mut fields = line.trim().split(':');
    let name = fields.next().filter(|name| !name.starts_with('#'))?;
    let uid = parse_id(fields.nth(1)?)?;
    let gid = parse_id(fields.next()?)?;
    Some(User { name, uid, gid, home: fields.nth(1).unwrap_or_default() })
}

fn parse_group(line: &str) -> Option<Group<'_>> {
    let mut fields = line.trim().split(':');
    let name = fields.next().filter(|name| !name.starts_with('#'))?;
    let gid = parse_id(fields.nth(1)?)?;
    Some(Group { name, gid, members: fields.next().unwrap_or_default() })
}

/// `spec` is `USER[:GROUP]`. A number needs no entry in the files. Naming a group drops the supplementary ones.
pub fn resolve(spec: &str, passwd: &str, group_file: &str) -> Result<Identity> {
    let (user_spec, group_spec) = spec.split_once(':').unwrap_or((spec, ""));
    let numeric_uid = if user_spec.is_empty() { Some(0) } else { parse_id(user_spec) };
    let user = passwd.lines().filter_map(parse_user).find(|user| match numeric_uid {
        Some(uid) => user.uid == uid,
        None => user.name == user_spec,
    });
    let Some(uid) = user.as_ref().map(|user| user.uid).or(numeric_uid) else {
        return Err(Failure::new(format!("the image has no user {user_spec}")));
    };
    let home = user.as_ref().map(|user| user.home).filter(|home| !home.is_empty()).unwrap_or("/").into();

    let mut all_groups = group_file.lines().filter_map(parse_group);
    if !group_spec.is_empty() {
        let gid = parse_id(group_spec).or_else(|| Some(all_groups.find(|group| group.name == group_spec)?.gid));
        let gid = gid.ok_or_else(|| Failure::new(format!("the image has no group {group_spec}")))?;
        return Ok(Identity { uid, gid, groups: Vec::from([gid]), home });
    }

    let gid = user.as_ref().map_or(0, |user| user.gid);
    let mut groups = Vec::from([gid]);
    if let Some(user) = user {
        for group in all_groups {
            if group.members.split(',').any(|member| member == user.name) && !groups.contains(&group.gid) {
                groups.push(group.gid);
            }
        }
    }
    Ok(Identity { uid, gid, groups, home })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSWD: &str = "root:x:0:0:root:/root:/bin/sh\n#old:x:7:7\nbroken\napp:x:1000:100::/srv:/bin/sh\r\n";
    const GROUP: &str = "root:x:0:\nusers:x:100:app\nssl:x:101:other,app\napps:x:102:apps\n";

    #[test]
    fn users_and_groups_resolve_as_in_a_container() {
        for (spec, uid, groups, home) in [
            ("", 0, &[0][..], "/root"),
            ("app", 1000, &[100, 101], "/srv"),
            ("1000", 1000, &[100, 101], "/srv"),
            ("app:", 1000, &[100, 101], "/srv"),
            ("app:ssl", 1000, &[101], "/srv"),
            (":5", 0, &[5], "/root"),
            ("7", 7, &[0], "/"),
            ("7:8", 7, &[8], "/"),
        ] {
            let expected = Identity { uid, gid: groups[0], groups: groups.to_vec(), home: home.into() };
            assert_eq!(resolve(spec, PASSWD, GROUP).unwrap(), expected, "{spec}");
        }
    }

    #[test]
    fn an_unknown_name_never_falls_back_to_root() {
        for spec in ["nobody", "app:nogroup", "-1", "4294967295", "app:4294967295"] {
            assert!(resolve(spec, PASSWD, GROUP).is_err(), "{spec}");
        }
    }
}
