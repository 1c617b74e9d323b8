//! Internal to davit, with no stable API: the registry client, credentials, retries and resumable downloads.
