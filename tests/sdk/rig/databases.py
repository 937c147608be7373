"""Throwaway PostgreSQL and MariaDB servers, and databases in them."""

import functools
import os
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import psycopg
import pymysql

from .waiting import Address, fresh_address, text, wait_for

# The server goes, with its files, when its input closes, and so even if the tests are killed.
_KEEP = 'signal=$1 folder=$2; shift 2; "$@" & read -r _; kill -"$signal" $!; wait; rm -rf "$folder"'


@dataclass(frozen=True)
class Database:
    scheme: str
    user: str
    address: Address
    name: str

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.user}@{text(self.address)}/{self.name}"

    @property
    def is_postgres(self) -> bool:
        return self.scheme == "postgres"

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def login(self) -> dict[str, Any]:
        return {"host": self.address[0], "port": self.address[1], "user": self.user}

    def connect(self, **options: Any) -> Any:
        """A connection with the driver's defaults."""
        if self.is_postgres:
            return psycopg.connect(self.url, **options)
        return pymysql.connect(**self.login(), database=self.name, ssl_disabled=True, **options)

    def sql(self, *statements: str) -> list[Any]:
        """Runs them outside the test's transactions, and gives the last column of the last one."""
        with _kept_connection(self).cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            return [row[-1] for row in cursor.fetchall()] if cursor.description else []

    def prepared(self) -> list[str]:
        if self.is_postgres:
            return self.sql("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")
        return [xid.decode(errors="replace") for xid in self.sql("XA RECOVER")]

    def answers(self) -> bool:
        try:
            return self.sql("SELECT 1") == [1]
        except (psycopg.OperationalError, pymysql.OperationalError):
            return False


@functools.cache
def _kept_connection(database: Database) -> Any:
    return database.connect(autocommit=True)


class _Server:
    maintenance: Database

    def __init__(self, user: str | None) -> None:
        self.address = fresh_address()
        self.folder = Path(tempfile.mkdtemp(prefix="betroth-sdk-"))
        self._user = user
        if user is not None:
            shutil.chown(self.folder, user)

    def _start(self, signal: str, install: list[str], serve: list[str]) -> None:
        """Returns at once, so that the servers start side by side."""
        script = f"{shlex.join(install)} && exec {shlex.join(serve)}"
        with (self.folder / "log").open("w") as log:
            self._keeper = subprocess.Popen(
                ["sh", "-c", _KEEP, "keeper", signal, str(self.folder), "sh", "-c", script],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd="/",
                user=self._user,
                start_new_session=True,
            )

    def new_database(self, name: str) -> Database:
        try:
            wait_for("the database server answers", self.maintenance.answers)
        except AssertionError as error:
            error.add_note((self.folder / "log").read_text())
            raise
        self.maintenance.sql(f"CREATE DATABASE {name}")
        return self.maintenance.but(name=name)

    def close(self) -> None:
        self._keeper.communicate()


class Postgres(_Server):
    def __init__(self) -> None:
        super().__init__("nobody" if os.geteuid() == 0 else None)
        self.maintenance = Database("postgres", "postgres", self.address, "postgres")
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        programs = Path(os.environ.get("BETROTH_PG_BIN") or (debian[-1].parent if debian else ""))
        data = str(self.folder / "data")
        install = ["--no-sync", "-U", "postgres", "-E", "UTF8", "--locale=C", "-A", "trust", data]
        (self.folder / "hba").write_text("host all all all trust\n")
        serve = ["-D", data, "-h", self.address[0], "-p", str(self.address[1]), "-k", ""]
        serve += ["--max_prepared_transactions=100", "--max_connections=200", "--fsync=off"]
        serve += [f"--hba_file={self.folder / 'hba'}"]
        self._start(
            "QUIT", [str(programs / "initdb"), *install], [str(programs / "postgres"), *serve]
        )


class MariaDb(_Server):
    def __init__(self) -> None:
        super().__init__(None)
        self.maintenance = Database("mysql", "root", self.address, "mysql")
        files = ["--no-defaults", f"--datadir={self.folder / 'data'}", f"--tmpdir={self.folder}"]
        files += ["--innodb-log-file-size=16M", "--innodb-buffer-pool-size=32M", "--debug-no-sync"]
        install = ["--skip-test-db", "--auth-root-authentication-method=normal"]
        (self.folder / "init").write_text("CREATE USER root;\nGRANT ALL ON *.* TO root;\n")
        serve = [f"--bind-address={self.address[0]}", f"--port={self.address[1]}"]
        serve += [f"--socket={self.folder / 'socket'}", f"--init-file={self.folder / 'init'}"]
        serve += ["--skip-name-resolve"] + ["--user=root"] * (os.geteuid() == 0)
        program = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
        self._start("KILL", ["mariadb-install-db", *files, *install], [program, *files, *serve])
