//! The flags of the commands that list names.

#[derive(clap::Args)]
pub struct ListingArgs {
    /// Print at most N names
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
    /// Start after this name, to get the page that follows a --limit
    #[arg(long, value_name = "NAME")]
    last: Option<String>,
}

impl ListingArgs {
    /// The page of `names` that was asked for, sorted by bytes. Registries sort in several ways, or not at all, so the
    /// page is cut from the whole list.
    pub fn page(&self, mut names: Vec<String>) -> Vec<String> {
        names.sort();
        names.dedup();
        if let Some(last) = &self.last {
            names.retain(|name| name > last);
        }
        names.truncate(self.limit.unwrap_or(usize::MAX));
        names
    }
}
