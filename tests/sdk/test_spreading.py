"""Transactions, queues and locks that one SDK shares with another."""

import pytest

from rig.agents import App
from rig.fixtures import Site, insert, unique
from rig.waiting import wait_for


@pytest.fixture
def other(apps: dict[str, App], sdk: str) -> App:
    """The next SDK in the list, at another node."""
    names = list(apps)
    if len(names) < 2:
        pytest.skip("--agents names only one")
    return apps[names[(names.index(sdk) + 1) % len(names)]].connect(1)


def spread(app: App, other: App) -> str:
    app.begin("a")
    (context,) = app.do("context")
    other.do("attach", context)
    other.row = app.row
    other.write("bm")
    return context


def test_a_subordinate_commits_with_its_root(app: App, other: App, site: Site) -> None:
    context = spread(app, other)
    other.do("done")
    assert site.holders(app.row) == ""
    other.goes_on("bm")
    app.do("commit")
    assert site.settled(app.row) == "abm"
    other.do("attach", context, expect="failed")
    other.do("attach", "nonsense", expect="failed")


def test_either_part_can_abort_the_tree(app: App, other: App, site: Site) -> None:
    spread(app, other)
    other.do("abort")
    app.aborts()

    spread(app, other)
    other.do("sql", "b", insert(app.row), expect="failed")
    other.do("done", expect="aborted")
    app.aborts()

    spread(app, other)
    other.do("done")
    app.do("abort")
    assert site.settled(app.row) == ""


def test_a_message_moves_exactly_when_the_row_does(app: App, other: App, site: Site) -> None:
    queue = site.new_queue()
    for end in ["abort", "commit"]:
        app.begin("a")
        app.do("enqueue", queue, end)
        assert other.do("dequeue", queue) == []
        app.do(end)
    assert site.holders(app.row) == "a"
    for end in ["abort", "commit"]:
        other.begin("m")
        assert wait_for("it is there", lambda: other.do("dequeue", queue)) == ["commit"]
        other.do(end)
    assert site.holders(other.row) == "m"
    assert app.do("dequeue", queue) == []

    app.begin("am")
    app.do("enqueue", "absent", "lost", expect="failed|aborted")
    app.aborts()


def test_a_lock_keeps_another_sdk_out_and_its_token_rises(app: App, other: App) -> None:
    name = unique("lock")
    (first,) = app.do("lock", name)
    other.do("lock", name, expect="failed")
    app.do("unlock")

    def take() -> list[str] | None:
        other.agent.send("lock", name)
        answer = other.agent.answer()
        return answer.fields if answer.word == "ok" else None

    assert int(wait_for("the release has reached the master", take)[0]) > int(first)
    other.do("unlock")


@pytest.mark.parametrize("python", ["python", "asyncio"])
def test_one_transaction_passes_through_three_languages_on_three_nodes(
    apps: dict[str, App], site: Site, python: str
) -> None:
    if not {"java", python, "rust"} <= apps.keys():
        pytest.skip("--agents leaves one of them out")
    java, middle, rust = (apps[name].connect(i) for i, name in enumerate(["java", python, "rust"]))
    stock, billing, queue = unique("stock"), unique("billing"), site.new_queue()
    rust.open("m")
    rust.do("offer", billing, "m")
    middle.open("a")
    middle.do("offer", stock, "a", billing)

    def order() -> None:
        java.begin("b")
        java.do("enqueue", queue, java.row)

    order()
    assert java.do("call", stock, java.row) == [java.row]
    assert site.holders(java.row) == ""
    java.do("commit")
    assert site.settled(java.row) == "abm"
    assert wait_for("the message is there", lambda: rust.do("dequeue", queue)) == [java.row]

    order()
    site.databases["m"].sql(insert(java.row))
    java.do("call", stock, java.row, expect="aborted|failed")
    java.do("commit", expect="aborted")
    assert site.settled(java.row) == "m"
    assert rust.do("dequeue", queue) == []
