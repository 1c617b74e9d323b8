//! `davit.db`: the counters of every process that shares the state folder, and a second copy of each instance's record.
//!
//! The folders stay the truth, so a commit here is not synced: a power cut may lose the last few.
//! A connection lives for one operation, and has the database to itself, by a `flock` on the state folder. So SQLite
//! needs no shared-memory file, which each process would have to set up anew, and which a full disk has no room for.
//! Only while another program has the database open does davit use that file, so as not to wait for it.

use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::{Error, ErrorKind, IoContext, Result, fault};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Params, TransactionBehavior};

use crate::lock::{Access, Wait};
use crate::{StateDir, durable, files, managed};

/// SQLite's `user_version`.
const SCHEMA_VERSION: i32 = 1;

const SCHEMA: &str = "
    CREATE TABLE instances (id TEXT PRIMARY KEY, rootdisk TEXT NOT NULL, record TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE counters (name TEXT, label TEXT, value REAL NOT NULL, PRIMARY KEY (name, label)) WITHOUT ROWID;
";

/// A connection reads the whole write-ahead log, and emptying the log takes several syncs.
/// At this size, about twenty operations share that cost.
const MAX_LOG_BYTES: u64 = 256 << 10;

/// An instance start leaves the checkpoint to other operations for as long as it can.
const MAX_LOG_BYTES_AT_START: u64 = 4 * MAX_LOG_BYTES;

/// A transaction takes well under a millisecond, so only a stopped process keeps another waiting this long.
const LOCK_TIMEOUT: Duration = Duration::from_secs(20);

/// How long to wait for another program's write transaction.
const BUSY_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstanceRow {
    pub id: String,
    /// The disk that it pins.
    pub rootdisk: String,
    /// JSON.
    pub record: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Counter {
    pub name: String,
    pub label: String,
    pub value: f64,
}

#[derive(Clone, Debug)]
pub enum Change {
    Put(InstanceRow),
    Remove(String),
    /// Adds to a counter.
    Add(Counter),
}

/// The failures that a caller acts on. Each travels as the source of a [`davit_base::Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatabaseError {
    /// A later davit wrote the database.
    TooNew,
    /// The file's content is wrong.
    Corrupt,
}

impl DatabaseError {
    /// Whether this is what caused `error`.
    pub fn caused(self, error: &Error) -> bool {
        error.find::<Self>() == Some(&self)
    }

    /// Makes this the source of `error`, with the `reason` that goes with it.
    fn attach_to(self, error: Error) -> Error {
        let reason = match self {
            Self::TooNew => "database_too_new",
            Self::Corrupt => "database_damaged",
        };
        error.or_reason(reason).with_source(self)
    }
}

impl fmt::Display for DatabaseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooNew => "the database has a later schema",
            Self::Corrupt => "the database is corrupt",
        })
    }
}

impl std::error::Error for DatabaseError {}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// No other program has the database open.
    Exclusive,
    /// Another program has, such as the `sqlite3` shell.
    Shared,
    /// This user cannot write to the state folder.
    ReadOnly,
}

pub struct Database {
    connection: Connection,
    mode: Mode,
    path: PathBuf,
    /// `None` if the state folder is missing and cannot be created.
    _lock: Option<File>,
}

impl Database {
    /// Opens the database, and creates it if it is not there.
    pub fn open(state_dir: &StateDir) -> Result<Self> {
        let path = state_dir.database();
        let mut mode = if files::check_writable(state_dir.path()).is_ok() { Mode::Exclusive } else { Mode::ReadOnly };
        let is_absent = mode == Mode::ReadOnly && !state_dir.path().exists();
        let folder = if is_absent { None } else { Some(lock_folder(state_dir)?) };

        let mut connected = connect(&path, mode);
        if connected.as_ref().is_err_and(|cause| cause.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)) {
            mode = Mode::Shared;
            connected = connect(&path, mode);
        }
        if mode != Mode::ReadOnly {
            for file in [&path, &path.with_extension("db-wal")] {
                managed::hand_over(file).at("set the owner of", file)?;
            }
        }

        let (connection, version) = connected.map_err(|cause| convert_error(&path, cause))?;
        if version != SCHEMA_VERSION {
            let error = format!("{} has the schema {version}, and this davit knows {SCHEMA_VERSION}", path.display());
            return Err(DatabaseError::TooNew.attach_to(Error::storage(error).hint("upgrade davit")));
        }
        Ok(Self { connection, mode, path, _lock: folder })
    }

    /// Removes the database, once nobody has it open.
    pub fn discard(state_dir: &StateDir) -> Result<()> {
        let _folder = lock_folder(state_dir)?;
        durable::remove(&state_dir.database().with_extension("db-shm"))?;
        durable::remove(&state_dir.database().with_extension("db-wal"))?;
        durable::remove(&state_dir.database())?;
        Ok(())
    }

    /// Applies all the changes, or none. In a read-only state folder it drops them: only counters can change there.
    pub fn apply(&mut self, changes: &[Change]) -> Result<()> {
        if self.mode == Mode::ReadOnly {
            return Ok(());
        }
        if changes.iter().any(|change| !matches!(change, Change::Add(_))) {
            fault::step("write", &self.path).at("write", &self.path)?;
        }
        let is_start = changes.iter().any(|change| matches!(change, Change::Put(_)));
        // The checkpoint comes first, because the first write to an empty log takes a sync too.
        let emptied = self.checkpoint_if_over(if is_start { MAX_LOG_BYTES_AT_START } else { MAX_LOG_BYTES });
        emptied.and_then(|()| self.write(changes)).map_err(|cause| convert_error(&self.path, cause))
    }

    fn checkpoint_if_over(&self, max_bytes: u64) -> rusqlite::Result<()> {
        if fs::metadata(self.path.with_extension("db-wal")).is_ok_and(|log| log.len() > max_bytes) {
            // Truncating would wait for the other program's readers.
            let kind = if self.mode == Mode::Shared { "PASSIVE" } else { "TRUNCATE" };
            self.connection.query_row(&format!("PRAGMA wal_checkpoint({kind})"), [], |_| Ok(()))?;
        }
        Ok(())
    }

    fn write(&mut self, changes: &[Change]) -> rusqlite::Result<()> {
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for change in changes {
            match change {
                Change::Put(InstanceRow { id, rootdisk, record }) => transaction
                    .prepare_cached("INSERT OR REPLACE INTO instances VALUES (?, ?, ?)")?
                    .execute((id, rootdisk, record)),
                Change::Remove(id) => transaction.prepare_cached("DELETE FROM instances WHERE id = ?")?.execute([id]),
                Change::Add(Counter { name, label, value }) => transaction
                    .prepare_cached(
                        "INSERT INTO counters VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET value = value + excluded.value",
                    )?
                    .execute((name, label, value)),
            }?;
        }
        transaction.commit()
    }

    pub fn instances(&self) -> Result<Vec<InstanceRow>> {
        self.select("SELECT id, rootdisk, record FROM instances", [], instance_row)
    }

    pub fn instance(&self, id: &str) -> Result<Option<InstanceRow>> {
        Ok(self.select("SELECT id, rootdisk, record FROM instances WHERE id = ?", [id], instance_row)?.pop())
    }

    pub fn counters(&self) -> Result<Vec<Counter>> {
        self.select("SELECT name, label, value FROM counters", [], |row| {
            Ok(Counter { name: row.get(0)?, label: row.get(1)?, value: row.get(2)? })
        })
    }

    /// Reads every page, and fails with [`DatabaseError::Corrupt`] if one is wrong.
    pub fn check(&self) -> Result<()> {
        let verdict = self.select("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))?.concat();
        if verdict == "ok" {
            return Ok(());
        }
        let error = Error::storage(format!("the database {} is damaged: {verdict}", self.path.display()));
        Err(DatabaseError::Corrupt.attach_to(error))
    }

    fn select<T>(
        &self,
        query: &str,
        values: impl Params,
        read: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let rows = self.connection.prepare(query).and_then(|mut query| query.query_map(values, read)?.collect());
        rows.map_err(|cause| convert_error(&self.path, cause))
    }
}

fn instance_row(row: &rusqlite::Row<'_>) -> rusqlite::Result<InstanceRow> {
    Ok(InstanceRow { id: row.get(0)?, rootdisk: row.get(1)?, record: row.get(2)? })
}

fn lock_folder(state_dir: &StateDir) -> Result<File> {
    let path = state_dir.path();
    durable::create_dir_all(path)?;
    let folder = File::open(path).at("open", path)?;
    let wait = Wait::new(path, "the database", LOCK_TIMEOUT);
    wait.run_blocking(|| Ok(Access::Exclusive.try_lock(&folder, path)?.then_some(())))?;
    Ok(folder)
}

/// Returns the connection and the schema's version. A new file gets the schema first.
fn connect(path: &Path, mode: Mode) -> rusqlite::Result<(Connection, i32)> {
    let connection = match mode {
        Mode::Exclusive | Mode::Shared => Connection::open(path)?,
        // SQLite's own exclusive lock needs the right to write. The lock on the folder keeps writers out instead.
        Mode::ReadOnly if path.exists() => {
            Connection::open_with_flags_and_vfs(path, OpenFlags::SQLITE_OPEN_READ_ONLY, "unix-none")?
        }
        Mode::ReadOnly => Connection::open_in_memory()?,
    };
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    if mode == Mode::Shared {
        connection.busy_timeout(BUSY_TIMEOUT)?;
    } else {
        connection.busy_timeout(Duration::ZERO)?;
        connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
    }
    connection.execute_batch("PRAGMA synchronous = NORMAL")?;

    let version = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    if version != 0 {
        return Ok((connection, version));
    }
    // There is nothing to lose yet, and the first build on a host should not wait for five syncs.
    connection.execute_batch(&format!(
        "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;
         BEGIN; {SCHEMA} PRAGMA user_version = {SCHEMA_VERSION}; COMMIT;"
    ))?;
    Ok((connection, SCHEMA_VERSION))
}

fn convert_error(path: &Path, cause: rusqlite::Error) -> Error {
    let error = Error::storage(format!("cannot use the database {}: {cause}", path.display()));
    match cause.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => error.with_kind(ErrorKind::DiskFull).with_source(cause),
        Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt | ErrorCode::Unknown) => {
            DatabaseError::Corrupt.attach_to(error.hint("run `davit cache check --repair`"))
        }
        _ => error.with_source(cause),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one() -> Change {
        Change::Add(Counter { name: "n".into(), label: String::new(), value: 1.0 })
    }

    #[test]
    fn racing_connections_create_it_once_lose_no_count_and_keep_the_log_short() {
        let dir = tempfile::tempdir().unwrap();
        let state_dir = StateDir::new(&dir.path().join("root")).unwrap();
        let count = |times| (0..times).for_each(|_| Database::open(&state_dir).unwrap().apply(&[one()]).unwrap());
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| count(10));
            }
        });
        count(120);
        assert_eq!(Database::open(&state_dir).unwrap().counters().unwrap()[0].value, 200.0);
        assert!(!state_dir.path().join("davit.db-shm").exists());
        assert!(fs::metadata(state_dir.path().join("davit.db-wal")).unwrap().len() <= MAX_LOG_BYTES + (8 << 10));
    }

    #[test]
    fn another_program_that_reads_does_not_keep_a_write_out() {
        let dir = tempfile::tempdir().unwrap();
        let state_dir = StateDir::new(dir.path()).unwrap();
        Database::open(&state_dir).unwrap().apply(&[one()]).unwrap();

        let reader = Connection::open_with_flags(state_dir.database(), OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
        let count = || reader.query_row("SELECT value FROM counters", [], |row| row.get::<_, f64>(0)).unwrap();
        reader.execute_batch("BEGIN").unwrap();
        assert_eq!(count(), 1.0);
        Database::open(&state_dir).unwrap().apply(&[one()]).unwrap();
        reader.execute_batch("COMMIT").unwrap();
        assert_eq!(count(), 2.0);
    }

    #[test]
    fn a_later_schema_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let state_dir = StateDir::new(dir.path()).unwrap();
        Database::open(&state_dir).unwrap().connection.execute_batch("PRAGMA user_version = 2").unwrap();
        let error = Database::open(&state_dir).err().unwrap();
        assert!(DatabaseError::TooNew.caused(&error));
        assert_eq!(error.reason(), "database_too_new");
    }
}
