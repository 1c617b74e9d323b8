//! Keeps the end of what a hypervisor prints, to be shown if the guest fails.

use std::collections::VecDeque;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

/// Enough for a kernel panic with its call trace.
const MAX_LINES: usize = 50;

/// A longer line is split.
const MAX_LINE_BYTES: u64 = 1024;

/// A workload that is root can write to the console too, and must not flood the host's log.
const MAX_WARNINGS: usize = 10;

#[derive(Default)]
pub struct Tail {
    pub lines: VecDeque<String>,
}

impl Tail {
    /// Reads `stream` to its end. `name` labels its lines in the debug log.
    pub async fn read(stream: impl AsyncRead + Unpin, name: &str) -> Self {
        let mut reader = BufReader::new(stream);
        let mut tail = Self::default();
        let mut warnings = 0;
        let mut bytes = Vec::new();
        while let Ok(1..) = (&mut reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes).await {
            let line = String::from_utf8_lossy(&bytes).trim_end().to_owned();
            bytes.clear();

            if concerns_the_user(&line) && warnings < MAX_WARNINGS {
                warnings += 1;
                tracing::warn!("{name}: {line}");
            } else if !line.is_empty() {
                tracing::debug!("{name}: {line}");
            }
            tail.push(line);
        }
        tail
    }

    fn push(&mut self, line: String) {
        if line.is_empty() {
            return;
        }
        if self.lines.len() == MAX_LINES {
            self.lines.pop_front();
        }
        self.lines.push_back(line);
    }
}

/// These kernel messages explain what the workload sees only as a read error, or as SIGKILL.
fn concerns_the_user(line: &str) -> bool {
    (line.contains("verity") && line.contains("is corrupted")) || line.contains("Out of memory: Killed process")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_end_of_a_flood_is_kept() {
        let flood = format!("{}\r\n\r\nlast", "x".repeat(1 << 20));
        let tail = Tail::read(flood.as_bytes(), "console").await;
        assert_eq!(tail.lines.len(), MAX_LINES);
        assert!(tail.lines.iter().all(|line| line.len() <= 1024));
        assert_eq!(tail.lines.back().unwrap(), "last");
    }
}
