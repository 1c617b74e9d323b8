//! Why an image could not be written.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// `needed` is a size that holds the files, with little to spare.
    #[error("the files need a disk of {needed} bytes")]
    TooSmall { needed: u64 },
    #[error("the disk would have {size} bytes, and may have {limit}")]
    TooLarge { size: u64, limit: u64 },
    /// The tree has something that the format cannot represent.
    #[error("ext4 cannot hold {0}")]
    Unrepresentable(&'static str),
}

pub type Result<T> = std::result::Result<T, Error>;
