"""A test is a coroutine that runs in a loop of its own, and can drive either form of the SDK."""

import asyncio
import contextlib
import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest

import betroth
from rig import drivers
from rig.databases import Database
from rig.drivers import settle
from rig.fixtures import Site
from rig.waiting import PATIENCE

SETTINGS = {"timeout": 10 * PATIENCE, "search_timeout": PATIENCE}


class Form:
    """One form of the SDK. It closes whatever it has opened when the test ends."""

    def __init__(self, site: Site, blocking: bool) -> None:
        self.site, self.blocking = site, blocking
        self.opened = contextlib.AsyncExitStack()

    async def connect(self, endpoints: list[str] | None = None, **settings: Any) -> Any:
        connect = betroth.connect if self.blocking else betroth.aio.connect
        client = await settle(
            connect(endpoints or self.site.cluster.endpoints, **SETTINGS | settings)
        )
        self.opened.push_async_callback(lambda: settle(client.close()))
        return client

    async def open(self, driver: str, database: Database, *, autocommit: bool = True) -> Any:
        connection = await drivers.connect(driver, database, autocommit=autocommit)
        self.opened.push_async_callback(drivers.close, connection)
        return connection

    @contextlib.asynccontextmanager
    async def block(self, manager: Any) -> AsyncIterator[Any]:
        """`with` or `async with`."""
        if self.blocking:
            with manager as entered:
                yield entered
        else:
            async with manager as entered:
                yield entered

    def start(self, call: Callable[[], Any]) -> asyncio.Future[Any]:
        """Makes a call in the background."""
        if self.blocking:
            return asyncio.get_running_loop().run_in_executor(None, call)
        return asyncio.ensure_future(call())

    def callback(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A coroutine function as the SDK wants to call it."""

        def block(*arguments: object) -> Any:
            # This thread may be running the test's loop.
            with ThreadPoolExecutor(1) as thread:
                return thread.submit(asyncio.run, function(*arguments)).result()

        return block if self.blocking else function


@pytest.fixture(params=["blocking", "asyncio"])
def form(request: pytest.FixtureRequest, site: Site) -> Form:
    return Form(site, request.param == "blocking")


@pytest.fixture
def client(site: Site) -> Iterator[betroth.Client]:
    with betroth.connect(site.cluster.endpoints, **SETTINGS) as connected:
        yield connected


def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}

    async def run() -> None:
        async with arguments["form"].opened, asyncio.timeout(3 * PATIENCE):
            await test(**arguments)

    asyncio.run(run())
    return True
