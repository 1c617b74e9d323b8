//! The messages between `davit run` and the init, over one byte stream.
//!
//! A message is a byte for its kind, four little-endian bytes for the length of its payload, and the payload. The guest
//! speaks first. The host sends one [`Kind::Stdin`] at a time, so input that the workload does not read never holds up a
//! request to stop.

pub const HEADER_BYTES: usize = 5;

/// The largest payload of any message but [`Kind::Workload`]. With its header it fills one virtio-serial write.
pub const MAX_CHUNK_BYTES: usize = (32 << 10) - HEADER_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// From the guest: the init runs, and has not touched a disk.
    Hello = 1,
    /// From the guest: the workload's program is running.
    Started,
    Stdout,
    Stderr,
    /// From the guest: the last [`Kind::Stdin`] is dealt with.
    StdinTaken,
    /// From the guest, with an [`Outcome`](crate::Outcome): the scratch disk is unmounted, and nothing follows.
    Exit,

    /// From the host, with the [`Workload`](crate::Workload), in answer to [`Kind::Hello`].
    Workload,
    Stdin,
    CloseStdin,
    /// From the host: nobody reads this output any more, so the workload should get SIGPIPE.
    CloseStdout,
    CloseStderr,
    /// From the host, with a [`WindowSize`](crate::WindowSize).
    Resize,
    /// From the host: send the stop signal, and SIGKILL after the timeout.
    Stop,
    /// From the host: send SIGKILL now.
    Kill,
}

impl Kind {
    const ALL: [Self; 14] = [
        Self::Hello,
        Self::Started,
        Self::Stdout,
        Self::Stderr,
        Self::StdinTaken,
        Self::Exit,
        Self::Workload,
        Self::Stdin,
        Self::CloseStdin,
        Self::CloseStdout,
        Self::CloseStderr,
        Self::Resize,
        Self::Stop,
        Self::Kill,
    ];

    fn max_payload_bytes(self) -> usize {
        if self == Self::Workload { crate::Workload::MAX_BYTES } else { MAX_CHUNK_BYTES }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub payload_bytes: usize,
}

impl Header {
    pub fn encode(self) -> [u8; HEADER_BYTES] {
        let [a, b, c, d] = u32::try_from(self.payload_bytes).unwrap_or(u32::MAX).to_le_bytes();
        [self.kind as u8, a, b, c, d]
    }

    /// Returns `None` for an unknown kind, or a length beyond the limit.
    pub fn decode([kind, length @ ..]: [u8; HEADER_BYTES]) -> Option<Self> {
        let kind = Kind::ALL.into_iter().find(|known| *known as u8 == kind)?;
        let payload_bytes = usize::try_from(u32::from_le_bytes(length)).ok()?;
        (payload_bytes <= kind.max_payload_bytes()).then_some(Self { kind, payload_bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_read_back_unless_it_is_unknown_or_too_long() {
        for kind in Kind::ALL {
            let longest = Header { kind, payload_bytes: kind.max_payload_bytes() };
            assert_eq!(Header::decode(longest.encode()), Some(longest));
            assert_eq!(Header::decode(Header { payload_bytes: longest.payload_bytes + 1, ..longest }.encode()), None);
        }
        assert_eq!(Header::decode([0; HEADER_BYTES]), None);
    }
}
