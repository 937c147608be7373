"""The Python SDK's agent, for the protocol in README.md: `agent.py blocking` or `asyncio`."""

import asyncio
import contextlib
import sys
from typing import Any
from urllib.parse import urlsplit

import betroth
from rig import drivers
from rig.databases import Database
from rig.drivers import settle

OUTCOMES = {
    betroth.AbortedError: "aborted",
    betroth.OutcomeUnknownError: "unknown",
    betroth.DamagedError: "damaged",
}


class Agent:
    """Each `do_` method is a command, and returns the field after `ok`, if there is one."""

    def __init__(self, blocking: bool) -> None:
        self.blocking = blocking
        self.client: Any = None
        self.part: Any = None
        self.lock_session: Any = None
        self.connections: dict[str, Any] = {}

    async def reset(self) -> None:
        for connection in self.connections.values():
            await drivers.close(connection)
        if self.client is not None:
            await settle(self.client.close())
        self.client, self.part, self.connections = None, None, {}

    async def do_connect(self, endpoints: str, search_ms: str) -> None:
        await self.reset()
        connect = betroth.connect if self.blocking else betroth.aio.connect
        self.client = await settle(connect(endpoints, search_timeout=int(search_ms) / 1000))

    async def do_open(self, resource: str, url: str) -> None:
        parts = urlsplit(url)
        address = (parts.hostname, parts.port)
        database = Database(parts.scheme, parts.username, address, parts.path[1:])
        names = ("pymysql", "psycopg") if self.blocking else ("aiomysql", "asyncpg")
        if resource in self.connections:
            await drivers.close(self.connections.pop(resource))
        connection = await drivers.connect(names[database.is_postgres], database, autocommit=True)
        self.connections[resource] = connection

    async def do_begin(self, timeout_ms: str) -> None:
        self.part = await settle(self.client.transaction(timeout=int(timeout_ms) / 1000))

    async def do_attach(self, context: str) -> None:
        self.part = await settle(self.client.attach(context))

    async def do_enlist(self, resource: str) -> None:
        await settle(self.part.enlist(resource, self.connections[resource]))

    async def do_enlist_read_only(self, resource: str) -> None:
        await settle(self.part.enlist(resource, self.connections[resource], read_only=True))

    async def do_sql(self, resource: str, sql: str) -> None:
        await drivers.run(self.connections[resource], sql)

    async def do_context(self) -> str:
        return await settle(self.part.context())

    async def do_rollback_only(self) -> None:
        self.part.set_rollback_only()

    def take_part(self) -> Any:
        part, self.part = self.part, None
        return part

    async def do_commit(self) -> str:
        return (await settle(self.take_part().commit())).tid

    async def do_done(self) -> None:
        await settle(self.take_part().done())

    async def do_abort(self) -> None:
        await settle(self.take_part().abort())

    async def do_state(self, tid: str) -> str:
        return await settle(self.client.state(tid))

    async def do_enqueue(self, queue: str, text: str) -> None:
        await settle((self.part or self.client).queue(queue).enqueue(text))

    async def do_dequeue(self, queue: str) -> str | None:
        message = await settle((self.part or self.client).queue(queue).dequeue())
        return message and message.body.decode()

    async def do_lock(self, name: str) -> str:
        self.lock_session = await settle(self.client.lock_session())
        self.lock = await settle(self.lock_session.lock(name, wait=0))
        return str(self.lock.token)

    async def do_unlock(self) -> None:
        await settle(self.lock.release())

    async def do_call(self, service: str, text: str) -> str:
        return (await settle(self.part.call(service, text))).decode()

    async def do_offer(self, service: str, resource: str, onward: str = "") -> None:
        connection = self.connections[resource]

        async def handle(part: Any, request: betroth.Request) -> bytes:
            await settle(part.enlist(resource, connection))
            await drivers.run(connection, f"INSERT INTO moves VALUES ('{request.body.decode()}')")
            if onward:
                await settle(part.call(onward, request.body))
            return request.body

        def handle_blocking(part: Any, request: betroth.Request) -> bytes:
            return asyncio.run(handle(part, request))

        handler = handle_blocking if self.blocking else handle
        await settle(self.client.offer(service, handler, workers=1))

    async def answer(self, command: str, *arguments: str) -> list[str]:
        try:
            field = await getattr(self, f"do_{command.replace('-', '_')}")(*arguments)
        except Exception as error:
            if type(error) in OUTCOMES:
                return [OUTCOMES[type(error)], error.tid, error.reason]
            return ["failed", f"{type(error).__name__}: {error}"]
        return ["ok"] if field is None else ["ok", field]


async def main() -> None:
    agent = Agent(blocking=sys.argv[1] == "blocking")
    while line := await asyncio.to_thread(sys.stdin.readline):
        fields = await agent.answer(*line.rstrip("\n").split("\t"))
        print("\t".join(" ".join(field.split()) for field in fields), flush=True)
    with contextlib.suppress(betroth.Error):
        await agent.reset()


asyncio.run(main())
