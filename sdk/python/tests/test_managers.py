"""A resource manager of the user's own."""

from collections import Counter
from types import SimpleNamespace
from typing import Any

import pytest
from conftest import Form

import betroth
from betroth import Vote
from rig.drivers import settle
from rig.fixtures import Site, insert, unique
from rig.waiting import until


class Store:
    """`failures` counts how often each method is yet to raise."""

    def __init__(self) -> None:
        self.name = unique("store")
        self.states: dict[str, str] = {}
        self.vote: object = Vote.YES
        self.failures: Counter[str] = Counter()

    def _maybe_fail(self, method: str) -> None:
        if self.failures[method]:
            self.failures[method] -= 1
            raise OSError(f"{method} is out of order")

    async def prepare(self, xid: str) -> object:
        self._maybe_fail("prepare")
        self.states[xid] = "prepared" if self.vote is Vote.YES else "let go"
        return self.vote

    async def commit(self, xid: str) -> None:
        self._maybe_fail("commit")
        self.states[xid] = "committed"

    async def abort(self, xid: str) -> None:
        self._maybe_fail("abort")
        self.states[xid] = "aborted"

    async def recover(self) -> list[str]:
        return [xid for xid, state in self.states.copy().items() if state == "prepared"]

    async def declare(self, form: Form, client: Any, **more: Any) -> Any:
        methods = {name: getattr(self, name) for name in ["prepare", "commit", "abort", "recover"]}
        face = SimpleNamespace(**{k: form.callback(v) for k, v in (methods | more).items()})
        return await settle(client.declare(self.name, face))

    async def work(self, form: Form, manager: Any, tx: Any) -> str:
        xid = await settle(manager.join(tx.tid))
        async with form.block(manager.stage(xid)):
            self.states[xid] = "working"
        return xid

    async def reaches(self, xid: str, state: str) -> None:
        await until(f"the branch is {state}", lambda: self.states[xid] == state)


@pytest.mark.parametrize("others", ["", "a"])
async def test_a_store_votes_and_is_told_the_outcome(form: Form, site: Site, others: str) -> None:
    client, store = await form.connect(), Store()
    manager = await store.declare(form, client)
    for store.vote, failing, ends in [
        (Vote.YES, None, "committed"),
        (Vote.READ_ONLY, None, "let go"),
        (Vote.NO, None, "aborted"),
        (True, None, "aborted"),
        (Vote.YES, "prepare", "aborted"),
    ]:
        store.failures[failing] = 1
        tx, row = await settle(client.transaction()), unique()
        xid = await store.work(form, manager, tx)
        for name in others:
            await settle(tx.execute(name, insert(row)))
        if ends == "aborted":
            with pytest.raises(betroth.AbortedError):
                await settle(tx.commit())
        else:
            await settle(tx.commit())
        await store.reaches(xid, ends)
        assert site.settled(row) == ("" if ends == "aborted" else others)


async def test_work_that_comes_too_late_or_fails_leaves_nothing(form: Form) -> None:
    client, store = await form.connect(), Store()
    manager = await store.declare(form, client)
    tx = await settle(client.transaction())
    xid = await store.work(form, manager, tx)
    store.failures["abort"] = 1
    await settle(tx.abort())
    await store.reaches(xid, "aborted")
    with pytest.raises(betroth.AbortedError):
        async with form.block(manager.stage(xid)):
            store.states[xid] = "working"

    tx = await settle(client.transaction())
    xid = await store.work(form, manager, tx)
    with pytest.raises(KeyError):
        async with form.block(manager.stage(xid)):
            raise KeyError
    with pytest.raises(betroth.AbortedError):
        await settle(tx.commit())

    await store.work(form, manager, await settle(client.transaction()))
    with pytest.raises(betroth.RefusedError):
        await store.declare(form, client)
    await settle(manager.close())
    assert set(store.states.values()) == {"aborted"}


async def test_the_next_declaration_finishes_what_was_prepared(form: Form, site: Site) -> None:
    client, store, row = await form.connect(), Store(), unique()
    manager = await store.declare(form, client)
    store.failures["commit"] = 10**6
    async with form.block(client.transaction()) as tx:
        xid = await store.work(form, manager, tx)
        await settle(tx.execute("a", insert(row)))
    assert (tx.outcome.pending, site.holders(row)) == ((xid,), "a")

    undecided = await settle(client.transaction())
    orphan = await store.work(form, manager, undecided)
    await settle(manager.close())
    await settle(undecided.abort())
    store.states[orphan] = "prepared"
    store.failures.clear()
    await store.declare(form, await form.connect(site.cluster.endpoints[1:]))
    await store.reaches(xid, "committed")
    await store.reaches(orphan, "aborted")


async def test_a_commit_in_one_phase_reports_only_what_the_store_knows(form: Form) -> None:
    client, store, results = await form.connect(), Store(), [True, False, None]

    async def commit_one_phase(xid: str) -> bool | None:
        return results.pop(0)

    manager = await store.declare(form, client, commit_one_phase=commit_one_phase)
    for outcome in [betroth.Committed, betroth.AbortedError] + [betroth.OutcomeUnknownError] * 2:
        tx = await settle(client.transaction())
        await store.work(form, manager, tx)
        try:
            found = await settle(tx.commit())
        except betroth.Error as error:
            found = error
        assert type(found) is outcome
