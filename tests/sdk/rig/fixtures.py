"""Servers that all the tests of a run share."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pytest

from .cluster import Cluster, clean_environment
from .databases import Database, MariaDb, Postgres
from .relay import Relay
from .waiting import Address, wait_for

_numbers = itertools.count(1)


def unique(stem: str = "id") -> str:
    return f"{stem}{next(_numbers)}"


def insert(row: str) -> str:
    return f"INSERT INTO moves VALUES ('{row}')"


@dataclass
class Site:
    """Three nodes. Resources `a` and `b` are on PostgreSQL, and `m` and `n` on MariaDB."""

    cluster: Cluster
    databases: dict[str, Database]

    def holders(self, row: str) -> str:
        """The names of the resources whose table `moves` has the row."""
        query = f"SELECT 1 FROM moves WHERE id = '{row}'"
        return "".join(name for name, database in self.databases.items() if database.sql(query))

    def ours_prepared(self) -> list[str]:
        every = [xid for name in "abm" for xid in self.databases[name].prepared()]
        return [xid for xid in every if not xid.startswith("foreign")]

    def settled(self, row: str) -> str:
        """As `holders`, once no branch is prepared, and no open one has the row."""
        wait_for("no branch is prepared", lambda: not self.ours_prepared())
        for database in self.databases.values():
            # An insert waits for whoever has inserted the same key.
            patience = (
                "lock_timeout='60s'" if database.is_postgres else "innodb_lock_wait_timeout=60"
            )
            again = (
                "ON CONFLICT DO NOTHING"
                if database.is_postgres
                else "ON DUPLICATE KEY UPDATE id=id"
            )
            database.sql(f"SET {patience}", "BEGIN", f"{insert(row)} {again}", "ROLLBACK")
        return self.holders(row)

    def commit_records(self) -> int:
        return sum(node.commit_records() for node in self.cluster.nodes)

    def new_queue(self, *options: str) -> str:
        name = unique("queue")
        self.cluster.run("queue", "create", name, *options)
        return name


@pytest.fixture(scope="session")
def site() -> Iterator[Site]:
    with contextlib.ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        mariadb = stack.enter_context(contextlib.closing(MariaDb()))
        postgres = stack.enter_context(contextlib.closing(Postgres()))
        cluster = stack.enter_context(contextlib.closing(Cluster(3)))
        for name in os.environ.keys() - clean_environment().keys():
            patch.delenv(name)
        servers = {"a": postgres, "b": postgres, "m": mariadb, "n": mariadb}
        databases = {name: server.new_database(name) for name, server in servers.items()}
        cluster.settle()
        for name, database in databases.items():
            database.sql("CREATE TABLE moves (id varchar(64) PRIMARY KEY)")
            cluster.run("resource", "add", name, database.url, "--allow-sql")
        yield Site(cluster, databases)


@pytest.fixture
def fragile_cluster(site: Site) -> Iterator[Cluster]:
    """The cluster, for a test that may leave nodes dead."""
    yield site.cluster
    site.cluster.settle()


@pytest.fixture
def relay_to() -> Iterator[Callable[[Address], Relay]]:
    with contextlib.ExitStack() as stack:
        yield lambda server: stack.enter_context(contextlib.closing(Relay(server)))
