//! The store's format, as the migrations that lead to it.

use anyhow::{Result, ensure};
use rusqlite::Connection;

/// "KFNC", which tells our files from other SQLite databases.
const APPLICATION_ID: u32 = 0x4b46_4e43;

/// Format N is what the first N of these make. One that was released is never edited.
pub const MIGRATIONS: &[&str] = &["
    -- An owner is a uid, or -1 for a profile that everyone shares.
    CREATE TABLE profiles (
        owner INTEGER NOT NULL, id TEXT NOT NULL, yaml TEXT NOT NULL,
        PRIMARY KEY (owner, id)
    ) STRICT;
    CREATE TABLE providers (
        owner INTEGER NOT NULL, name TEXT NOT NULL, profile TEXT NOT NULL, sealed BLOB NOT NULL,
        PRIMARY KEY (owner, name)
    ) STRICT;
    CREATE TABLE settings (name TEXT PRIMARY KEY, sealed BLOB NOT NULL) STRICT;
    CREATE TABLE sandboxes (id TEXT PRIMARY KEY, sealed BLOB NOT NULL) STRICT;
    CREATE TABLE revisions (
        sandbox TEXT NOT NULL REFERENCES sandboxes ON DELETE CASCADE,
        number INTEGER NOT NULL, revision TEXT NOT NULL,
        PRIMARY KEY (sandbox, number)
    ) STRICT;
"];

/// Checks the file, and only then brings it up to date, in one transaction.
pub fn prepare(database: &mut Connection, migrations: &[&str]) -> Result<()> {
    let pragma = |name| database.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
    let (format, application, latest) =
        (pragma("user_version")?, pragma("application_id")?, migrations.len() as u32);
    ensure!(
        application == APPLICATION_ID || pragma("schema_version")? == 0,
        "it is not a Keyfence store"
    );
    ensure!(
        format <= latest,
        "it has format {format}, and this version reads up to {latest}: upgrade Keyfence"
    );
    let verdict: String = database.pragma_query_value(None, "quick_check", |row| row.get(0))?;
    ensure!(verdict == "ok", "it is damaged: {verdict}");

    database.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON;
         PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY;",
    )?;
    if format < latest {
        let transaction = database.transaction()?;
        for migration in migrations.iter().skip(format as usize) {
            transaction.execute_batch(migration)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", latest)?;
        transaction.commit()?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "CREATE TABLE t (a); INSERT INTO t VALUES (7);";
    const SECOND: &str = "ALTER TABLE t ADD COLUMN b DEFAULT 8;";

    #[test]
    fn an_older_store_is_migrated_and_a_newer_one_refused() {
        let mut database = Connection::open_in_memory().unwrap();
        prepare(&mut database, &[FIRST]).unwrap();
        prepare(&mut database, &[FIRST, SECOND]).unwrap();
        assert_eq!(database.query_row("SELECT a * b FROM t", [], |row| row.get(0)), Ok(56));
        let error = prepare(&mut database, &[FIRST]).unwrap_err();
        assert_eq!(
            error.to_string(),
            "it has format 2, and this version reads up to 1: upgrade Keyfence"
        );
    }

    #[test]
    fn a_migration_that_fails_changes_nothing() {
        let mut database = Connection::open_in_memory().unwrap();
        prepare(&mut database, &[FIRST]).unwrap();
        assert!(prepare(&mut database, &[FIRST, SECOND, "not SQL"]).is_err());
        prepare(&mut database, &[FIRST]).unwrap();
        assert!(database.prepare("SELECT b FROM t").is_err());
    }

    #[test]
    fn another_programs_database_is_left_alone() {
        let mut database = Connection::open_in_memory().unwrap();
        database.execute_batch(FIRST).unwrap();
        assert_eq!(
            prepare(&mut database, MIGRATIONS).unwrap_err().to_string(),
            "it is not a Keyfence store"
        );
    }
}
