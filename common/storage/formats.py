"""The versions of a state file, and the migrations between them."""

import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Turns one version into the next, inside a transaction. It must not commit.
Migration = Callable[[sqlite3.Connection], None]


@dataclass(frozen=True)
class Format:
    """One kind of state file. The id and the version go in SQLite's header.

    tables: the current version's, each with its definition.
    migrations: from version 1 to 2, from 2 to 3 and so on. A released one never changes.
    indexes: the statements that create the current version's.
    """

    file_name: str
    application_id: int
    tables: dict[str, str]
    migrations: Sequence[Migration] = ()
    indexes: Sequence[str] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def create(self, connection: sqlite3.Connection) -> None:
        tables = "".join(f"CREATE TABLE {name} {body};" for name, body in self.tables.items())
        tables += "".join(f"{index};" for index in self.indexes)
        connection.executescript(
            f"BEGIN; PRAGMA application_id = {self.application_id};"
            f"PRAGMA user_version = {self.version}; {tables} COMMIT;"
        )

    def migrate(self, connection: sqlite3.Connection) -> None:
        """All steps and the new version number are one transaction, so it is safe to kill."""
        found = connection.execute("PRAGMA user_version").fetchall()[0][0]
        if found == self.version:
            return
        if found < 1:
            raise ValueError(f"there is no format {found}")
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            for migration in self.migrations[found - 1 :]:
                migration(connection)
            connection.execute(f"PRAGMA user_version = {self.version}")


def redefine(
    connection: sqlite3.Connection, table: str, body: str, columns: str = "*", order: str = "NULL"
) -> None:
    """Give a table a new definition. `columns` selects each new row from an old one."""
    connection.execute(f"CREATE TABLE redefined {body}")
    connection.execute(f"INSERT INTO redefined SELECT {columns} FROM {table} ORDER BY {order}")
    connection.execute(f"DROP TABLE {table}")
    connection.execute(f"ALTER TABLE redefined RENAME TO {table}")
