"""What PostgreSQL and MariaDB can do to a branch, and what each SDK must then say."""

import pytest

from rig.agents import App
from rig.fixtures import Site, insert, unique
from rig.waiting import wait_for


@pytest.mark.parametrize("resources", ["a", "m", "ab", "mn", "am"])
def test_branches_commit_or_abort_together(app: App, site: Site, resources: str) -> None:
    app.begin(resources)
    app.do("abort")
    assert site.settled(app.row) == ""

    app.begin(resources)
    app.do("rollback-only")
    app.aborts()

    before = site.commit_records()
    app.begin(resources)
    tid = app.commits(resources)
    assert site.commit_records() - before == len(resources) - 1
    assert app.do("state", tid) == ["committed" if len(resources) > 1 else "unknown"]

    alone = unique()
    for name in resources:
        app.do("sql", name, insert(alone))
    assert site.holders(alone) == resources


@pytest.mark.parametrize("resources", ["a", "am"])
def test_an_error_that_postgres_met_aborts_though_it_is_ignored(app: App, resources: str) -> None:
    app.begin(resources)
    app.do("sql", "a", insert(app.row), expect="failed")
    app.aborts()
    app.goes_on(resources)


def test_a_savepoint_undoes_an_error(app: App) -> None:
    app.begin("am")
    for name in "am":
        app.do("sql", name, "SAVEPOINT s")
        app.do("sql", name, insert(app.row), expect="failed")
        app.do("sql", name, "ROLLBACK TO SAVEPOINT s")
    app.commits("am")


@pytest.mark.parametrize("resources", ["a", "am"])
def test_a_deferred_constraint_aborts(app: App, site: Site, resources: str) -> None:
    table = unique("deferred")
    site.databases["a"].sql(f"CREATE TABLE {table} (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
    app.begin(resources)
    app.do("sql", "a", f"INSERT INTO {table} VALUES (1), (1)")
    assert "duplicate key" in app.aborts()
    app.goes_on(resources)


def test_what_postgres_cannot_prepare_commits_only_alone(app: App) -> None:
    for sql in [
        "CREATE TEMPORARY TABLE t (n int)",
        "NOTIFY t",
        "DECLARE t CURSOR WITH HOLD FOR SELECT 1",
    ]:
        app.begin("am")
        app.do("sql", "a", sql)
        assert "cannot PREPARE" in app.aborts()
        app.begin("a")
        app.do("sql", "a", sql)
        app.commits("a")


@pytest.mark.parametrize("resources", ["a", "am"])
def test_ending_a_postgres_branch_by_hand_is_damage(app: App, site: Site, resources: str) -> None:
    for statements, left in [
        (["COMMIT"], "a"),
        (["ROLLBACK"], ""),
        (["COMMIT", "BEGIN"], "a"),
        (["COMMIT", "BEGIN", "SELECT 1/0"], "a"),
    ]:
        app.begin(resources)
        for sql in statements:
            app.do("sql", "a", sql, expect="failed" if "1/0" in sql else "ok")
        app.do("commit", expect="damaged")
        assert site.settled(app.row) == left
    app.begin(resources)
    app.do("sql", "a", "COMMIT")
    app.do("abort", expect="damaged")
    app.goes_on(resources)


def test_mariadb_refuses_to_end_a_branch_and_keeps_it_through_a_duplicate_key(app: App) -> None:
    app.begin("am")
    for sql in ["COMMIT", "ROLLBACK", "CREATE TABLE t (n int)", insert(app.row)]:
        app.do("sql", "m", sql, expect="failed")
    app.commits("am")


@pytest.mark.parametrize("resources", ["m", "am"])
def test_a_deadlock_in_mariadb_aborts_though_it_is_ignored(
    app: App, site: Site, resources: str
) -> None:
    app.begin(resources)
    theirs = unique()
    with site.databases["m"].connect() as rival:
        # The victim is whoever has written less.
        for row in [theirs, *(unique() for _ in range(20))]:
            rival.query(insert(row))
        app.agent.send("sql", "m", insert(theirs))
        rival.query(insert(app.row))
        assert "Deadlock" in app.expect("failed")[0]
    app.aborts()
    app.goes_on(resources)


def test_branches_that_only_read_cost_no_record(app: App, site: Site) -> None:
    app.open("abmn")
    before = site.commit_records()
    for writer in ["", "b", "n"]:
        app.begin(writer)
        for name in "am":
            app.do("enlist-read-only", name)
            app.do("sql", name, "SELECT count(*) FROM moves")
        app.commits(writer)
    app.begin()
    for name in "ab":
        app.do("enlist", name)
        app.do("sql", name, "SELECT count(*) FROM moves")
    app.commits("")
    assert site.commit_records() == before
    app.goes_on("abmn")


@pytest.mark.parametrize(("idle", "writer"), ["am", "ma"])
def test_a_branch_that_wrote_nothing_is_no_damage(app: App, idle: str, writer: str) -> None:
    app.open(idle)
    app.begin(writer)
    app.do("enlist", idle)
    tid = app.commits(writer)
    assert app.site.settled(app.row) == writer
    assert not app.site.cluster.run("txn", "show", tid).get("damage")


def test_mariadb_lets_go_of_a_branch_at_its_prepare_and_keeps_nodes_off_meanwhile(
    app: App, site: Site
) -> None:
    """A branch that stayed with its connection could be lost in a race with that one's close."""
    mariadb = site.databases["m"]
    app.begin("am")
    vote = app.relays["m"].hold_request("RELEASE_LOCK")
    app.agent.send("commit")
    vote.wait()
    # An SDK that sends it all in one string has not prepared yet.
    for xid in mariadb.prepared():
        assert mariadb.sql(f"SELECT IS_FREE_LOCK('{xid}')") == [0]
    finish = app.relays["m"].hold_request("XA COMMIT")
    vote.release()
    finish.wait()
    (xid,) = mariadb.prepared()
    assert mariadb.sql(f"SELECT IS_FREE_LOCK('{xid}')") == [1]
    mariadb.sql(f"XA COMMIT '{xid}'")
    finish.release()
    app.expect("ok")
    assert site.holders(app.row) == "am"
    app.goes_on("am")


def test_a_read_only_branch_cannot_write(app: App) -> None:
    app.open("am")
    app.begin("b")
    app.do("enlist-read-only", "m")
    app.do("sql", "m", insert(app.row), expect="failed")
    app.do("enlist-read-only", "a")
    app.do("sql", "a", "SET TRANSACTION READ WRITE")
    app.do("sql", "a", insert(app.row))
    assert "read-only" in app.aborts()
    app.goes_on("abm")


@pytest.mark.parametrize(("resource", "other"), ["ab", "mn", "am"])
def test_a_connection_to_another_database_is_refused(app: App, resource: str, other: str) -> None:
    app.do("open", resource, app.site.databases[other].url)
    app.begin()
    app.do("enlist", resource, expect="failed")
    app.do("abort")
    app.goes_on(resource)


@pytest.mark.parametrize("verb", ["COMMIT", "ROLLBACK"])
def test_a_branch_that_someone_else_finishes_first_changes_no_outcome(
    app: App, site: Site, verb: str
) -> None:
    app.begin("ab")
    hold = app.relays["a"].hold_request(f"{verb} PREPARED")
    if verb == "ROLLBACK":
        app.do("sql", "b", "NOTIFY spoiler")
    app.agent.send("commit")
    hold.wait()
    # The node steps in when it hears nothing, or when the session ends.
    app.node.cut()
    wait_for("the node has finished it", lambda: not site.databases["a"].prepared())
    hold.release()
    app.expect("ok" if verb == "COMMIT" else "aborted")
    assert site.settled(app.row) == ("ab" if verb == "COMMIT" else "")
    app.goes_on("ab")
