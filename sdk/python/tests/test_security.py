"""TLS and tokens."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import pytest
from conftest import Form

import betroth
from rig.cluster import Cluster
from rig.drivers import run, settle
from rig.fixtures import Site, insert, unique
from rig.relay import Relay
from rig.waiting import until


@pytest.fixture(scope="module")
def secure(site: Site) -> Iterator[Cluster]:
    with contextlib.closing(Cluster(1, secure=True)) as cluster:
        cluster.settle()
        for name in "ab":
            cluster.run("resource", "add", name, site.databases[name].url, "--allow-sql")
        yield cluster


def new_token(cluster: Cluster, *scopes: str) -> tuple[str, str]:
    name = unique("app")
    return name, cluster.run("token", "create", name, "--role", "application", *scopes)["token"]


async def test_a_transaction_spreads_between_tokens(
    form: Form, site: Site, secure: Cluster
) -> None:
    caller, service = [
        await form.connect(secure.endpoints, tls_ca=secure.ca, token=token)
        for _, token in [new_token(secure, "--resource", "a"), new_token(secure)]
    ]
    row, connection = unique(), await form.open("psycopg", site.databases["a"])
    async with form.block(caller.transaction()) as tx:
        await settle(tx.enlist("a", connection))
        await run(connection, insert(row))
        async with form.block(service.attach(await settle(tx.context()))) as part:
            await settle(part.execute("b", insert(row)))
    assert site.settled(row) == "ab"
    async with form.block(service.lock_session()) as session:
        assert (await settle(session.lock(unique()))).token
    with pytest.raises(betroth.DeniedError):
        await settle((await settle(caller.transaction())).execute("b", "SELECT 1"))


async def test_a_missing_wrong_or_revoked_token_is_denied(form: Form, secure: Cluster) -> None:
    name, token = new_token(secure)
    client = await form.connect(secure.endpoints, tls_ca=secure.ca, token=token)
    server = await settle(client.offer(unique("service"), print))
    secure.run("token", "revoke", name)
    await until("the session ends", lambda: client.endpoint is None)
    for call in [client.transaction, client.lock_session, server.wait]:
        with pytest.raises(betroth.DeniedError):
            await settle(call())
    for bad in [None, "guess", token]:
        with pytest.raises(betroth.DeniedError):
            await form.connect(secure.endpoints, tls_ca=secure.ca, token=bad)


def test_a_node_of_another_authority_is_refused(secure: Cluster, tmp_path: Path) -> None:
    secure.run("cert", "ca", "--dir", str(tmp_path))
    with pytest.raises(betroth.DeniedError, match="not trusted"):
        betroth.connect(secure.endpoints, tls_ca=tmp_path / "ca.crt", token=new_token(secure)[1])


def test_a_node_under_another_name_is_refused_and_passed_over(secure: Cluster) -> None:
    credentials = {"tls_ca": secure.ca, "token": new_token(secure)[1]}
    with contextlib.closing(Relay(secure.nodes[0].address, ("127.0.0.1", 0))) as alias:
        with pytest.raises(betroth.DeniedError, match="not trusted"):
            betroth.connect([alias.endpoint], **credentials)
        with betroth.connect([alias.endpoint, *secure.endpoints], **credentials) as client:
            assert client.endpoint == secure.endpoints[0]
            assert client.lock_session().lock(unique()).token


def test_settings_come_from_the_environment(
    secure: Cluster, monkeypatch: pytest.MonkeyPatch
) -> None:
    for name in ["BETROTH_ENDPOINTS", "BETROTH_TLS_CA", "BETROTH_TOKEN_FILE"]:
        monkeypatch.setenv(name, secure.environment[name])
    with betroth.connect() as client, client.transaction() as tx:
        assert tx.execute("a", "SELECT 1").rows == [(1,)]
