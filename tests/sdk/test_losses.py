"""What each SDK does, and says, when it loses a message, a connection or its own life."""

import pytest

from rig.agents import App
from rig.fixtures import Site, insert
from rig.relay import Hold
from rig.waiting import wait_for

# In every TID. Of a transaction that keeps its TID to itself, only the commit holds one.
COMMIT = "bt1-"
PREPARE = {"a": "PREPARE TRANSACTION", "m": "XA PREPARE"}
FINISH = {"a": "COMMIT PREPARED", "m": "XA COMMIT"}


def commit_until(app: App, hold: Hold) -> Hold:
    app.agent.send("commit")
    hold.wait()
    return hold


def test_a_lost_reply_to_a_commit_is_found_at_another_node(app: App, site: Site) -> None:
    app.begin("am")
    before = site.commit_records()
    reply = commit_until(app, app.node.hold_answer_to(COMMIT))
    wait_for("the node has decided", lambda: site.commit_records() > before)
    reply.cut()
    app.expect("ok")
    assert site.settled(app.row) == "am"
    app.goes_on("am")


def test_a_lost_request_to_commit_aborts(app: App, site: Site) -> None:
    app.begin("am")
    commit_until(app, app.node.hold_request(COMMIT)).cut()
    app.expect("aborted")
    assert site.settled(app.row) == ""
    app.goes_on("am")


@pytest.mark.parametrize("arrives", [True, False])
def test_with_no_node_to_ask_the_outcome_is_unknown_until_there_is_one(
    apps: dict[str, App], site: Site, arrives: bool
) -> None:
    for app in apps.values():
        app.connect(alone=True, search=3).begin("am")
    for app in apps.values():
        before = site.commit_records()
        commit_until(app, (app.node.hold_answer_to if arrives else app.node.hold_request)(COMMIT))
        wait_for("the node has decided", lambda n=before: site.commit_records() == n + arrives)
        app.node.cut()
    for app in apps.values():
        tid, _ = app.expect("unknown")
        app.node.mend()
        assert site.settled(app.row) == ("am" if arrives else "")
        assert app.do("state", tid) == ["committed" if arrives else "aborted"]
        app.goes_on("am")


@pytest.mark.parametrize("arrives", [True, False])
@pytest.mark.parametrize("name", "am")
def test_a_commit_in_one_phase_whose_answer_is_lost_is_unknown(
    app: App, site: Site, name: str, arrives: bool
) -> None:
    app.begin(name)
    relay = app.relays[name]
    hold = commit_until(app, (relay.hold_answer_to if arrives else relay.hold_request)("COMMIT"))
    wait_for("the server has done as it heard", lambda: site.holders(app.row) == name * arrives)
    hold.cut()
    tid, _ = app.expect("unknown")
    assert site.settled(app.row) == name * arrives
    assert app.do("state", tid) == ["unknown"]


@pytest.mark.parametrize("name", "am")
def test_a_lost_vote_aborts_and_the_node_finds_the_branch(app: App, site: Site, name: str) -> None:
    app.begin("abm")
    vote = commit_until(app, app.relays[name].hold_answer_to(PREPARE[name]))
    wait_for("it is prepared", site.databases[name].prepared)
    vote.cut()
    app.expect("aborted")
    app.node.cut()  # The end of a session brings the sweep forward.
    assert site.settled(app.row) == ""


@pytest.mark.parametrize("name", "am")
def test_a_branch_whose_connection_breaks_after_the_decision_is_committed_by_the_node(
    app: App, site: Site, name: str
) -> None:
    app.begin("am")
    commit_until(app, app.relays[name].hold_request(FINISH[name])).cut()
    app.expect("ok")
    app.node.cut()
    assert site.settled(app.row) == "am"


@pytest.mark.parametrize("name", "am")
def test_a_connection_that_breaks_before_the_commit_aborts(app: App, name: str) -> None:
    app.begin("am")
    app.relays[name].cut()
    app.aborts()


def test_a_prepare_that_comes_after_its_abort_is_swept(apps: dict[str, App], site: Site) -> None:
    late = []
    for app in apps.values():
        app.connect().begin("am", timeout=4)
        late.append(commit_until(app, app.relays["a"].hold_request(PREPARE["a"])))
    for app in apps.values():
        assert "time" in app.expect("aborted")[1]
    for hold in late:
        hold.release()
    for app in apps.values():
        app.node.cut()
        assert site.settled(app.row) == ""


def test_no_wait_for_a_row_outlasts_the_transaction(apps: dict[str, App], site: Site) -> None:
    with site.databases["a"].connect() as postgres, site.databases["m"].connect() as mariadb:
        for name, rival in [("a", postgres), ("m", mariadb)]:
            rival.cursor().execute(insert("contested"))
            for app in apps.values():
                app.connect().begin("b" + name, timeout=3)
                app.agent.send("sql", name, insert("contested"))
            for app in apps.values():
                app.expect("failed")
                app.aborts()
        postgres.rollback()


def test_the_node_rolls_back_for_an_application_that_dies(apps: dict[str, App], site: Site) -> None:
    for app in apps.values():
        app.connect().begin("am")
    for app in apps.values():
        commit_until(app, app.node.hold_request(COMMIT))
    assert len(site.ours_prepared()) == 2 * len(apps)
    for app in apps.values():
        app.agent.kill()
        app.node.cut()
    assert [site.settled(app.row) for app in apps.values()] == [""] * len(apps)
