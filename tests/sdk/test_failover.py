"""Nodes that die, hang or drain under all the SDKs at once."""

import signal

import pytest

from rig.agents import App
from rig.cluster import Cluster
from rig.fixtures import Site, unique
from rig.waiting import PATIENCE, fresh_address, text, wait_for


def test_an_endpoint_with_no_node_is_passed_over(app: App, site: Site) -> None:
    nowhere = text(fresh_address())
    assert nowhere in app.do("connect", nowhere, 300, expect="failed")[0]
    app.do("connect", f"{nowhere},{site.cluster.endpoints[1]}", int(PATIENCE * 1000))
    app.goes_on("am")


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["dies", "hangs"])
def test_a_client_and_its_locks_move_on_from_a_node_that(
    apps: dict[str, App], site: Site, fragile_cluster: Cluster, fault: signal.Signals
) -> None:
    earlier, locks = {}, {}
    for app in apps.values():
        app.connect(2).begin("am")
        earlier[app], locks[app] = app.commits("am"), unique("lock")
        app.do("lock", locks[app])
        app.begin("am")
    fragile_cluster.nodes[2].signal(fault)
    try:
        for app in apps.values():
            app.agent.send("commit")
        for app in apps.values():
            app.expect("aborted")
        for app in apps.values():
            assert site.settled(app.row) == ""
            assert app.do("state", earlier[app]) == ["committed"]
            app.goes_on("am")
            app.do("unlock")
    finally:
        fragile_cluster.nodes[2].kill()


def test_a_commit_survives_the_death_of_the_application_and_its_node(
    apps: dict[str, App], site: Site, fragile_cluster: Cluster
) -> None:
    node, holds = fragile_cluster.nodes[1], []
    for app in apps.values():
        app.connect(1).begin("am")
        app.relays["m"].hold_request("XA COMMIT")
        holds.append(app.relays["a"].hold_request("COMMIT PREPARED"))
    for app in apps.values():
        app.agent.send("commit")
    for hold in holds:
        hold.wait()
    node.kill()
    for app in apps.values():
        app.agent.kill()
        for relay in app.relays.values():
            relay.cut()
        app.agent.revive()
    assert [site.settled(app.row) for app in apps.values()] == ["am"] * len(apps)


def test_a_node_that_drains_lets_its_transactions_finish(
    apps: dict[str, App], fragile_cluster: Cluster
) -> None:
    node = fragile_cluster.nodes[0]
    for app in apps.values():
        app.connect(0).begin("am")
        app.do("context")
    node.signal(signal.SIGTERM)
    wait_for("the node drains", lambda: "draining" in node.last_words())
    for app in apps.values():
        app.commits("am")
    node.process.wait(PATIENCE)
    node.kill()
    for app in apps.values():
        app.goes_on("am")
