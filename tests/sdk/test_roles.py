"""Only a branch's owner can finish it, so a node must be able to become that role."""

from collections.abc import Iterator

import pytest

from rig.agents import App
from rig.fixtures import Site, insert


@pytest.fixture(scope="module", autouse=True)
def _roles(site: Site) -> Iterator[None]:
    """The node reaches the resource `b` as a role that can become `granted` alone."""
    roles = ["CREATE ROLE granted LOGIN", "CREATE ROLE stranger LOGIN"]
    roles += ["CREATE ROLE node LOGIN IN ROLE granted", "GRANT ALL ON moves TO PUBLIC"]
    site.databases["b"].sql(*roles)
    site.cluster.run("resource", "remove", "b")
    site.cluster.run("resource", "add", "b", site.databases["b"].but(user="node").url)
    yield
    site.cluster.run("resource", "remove", "b")
    site.cluster.run("resource", "add", "b", site.databases["b"].url, "--allow-sql")


def test_a_role_that_the_node_cannot_become_is_refused(app: App, site: Site) -> None:
    app.do("open", "b", site.databases["b"].but(user="stranger").url)
    app.begin()
    assert "stranger" in app.do("enlist", "b", expect="failed")[0]
    app.do("abort")

    app.do("open", "b", site.databases["b"].url)
    app.do("sql", "b", "SET ROLE granted")
    for change in [True, False]:
        app.begin("a")
        app.do("enlist", "b")
        app.do("sql", "b", insert(app.row))
        if change:
            app.do("sql", "b", "SET ROLE stranger")
            assert "role" in app.aborts()
        else:
            app.commits("ab")
