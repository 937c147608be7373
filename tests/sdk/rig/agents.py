"""An agent's process, and the application that a scenario makes of it."""

import contextlib
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass

from .cluster import ROOT, TARGET, clean_environment
from .fixtures import Site, insert, unique
from .relay import Relay
from .waiting import PATIENCE, Address

COMMANDS = {
    "rust": [str(TARGET / "debug/examples/scenarios")],
    "java": [str(ROOT / "sdk/java/agent")],
    "python": [sys.executable, str(ROOT / "tests/sdk/agent.py"), "blocking"],
    "asyncio": [sys.executable, str(ROOT / "tests/sdk/agent.py"), "asyncio"],
}


@dataclass(frozen=True)
class Answer:
    word: str
    fields: list[str]


class Agent:
    def __init__(self, name: str) -> None:
        self.name = name
        self._start()

    def _start(self) -> None:
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            COMMANDS[self.name], stdin=pipe, stdout=pipe, text=True, env=clean_environment()
        )
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._owed = 0
        self.is_cold = True
        threading.Thread(target=self._read, args=(self._process, self._lines), daemon=True).start()

    @staticmethod
    def _read(process: subprocess.Popen[str], lines: queue.SimpleQueue[str]) -> None:
        with process.stdout as output:
            for line in output:
                lines.put(line)
        lines.put("exited")

    def send(self, *fields: object) -> None:
        print(*fields, sep="\t", file=self._process.stdin, flush=True)
        self._owed += 1

    def answer(self) -> Answer:
        word, *fields = self._lines.get(timeout=2 * PATIENCE).rstrip("\n").split("\t")
        self._owed -= 1
        return Answer(word, fields)

    def revive(self) -> None:
        """Replaces a process that was killed, or that a failed test left in a command."""
        if self._owed or self._process.poll() is not None:
            self.kill()
            self._start()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()


class App:
    """An agent that reaches each node and each database through relays of its own."""

    def __init__(self, agent: Agent, site: Site, relay_to: Callable[[Address], Relay]) -> None:
        self.agent, self.site, self._relay_to = agent, site, relay_to
        self.relays: dict[str, Relay] = {}
        self.row = unique("row")

    def connect(self, node: int = 0, *, alone: bool = False, search: float = PATIENCE) -> "App":
        """With `alone`, it knows of no other node."""
        self.agent.revive()
        if self.agent.is_cold:
            # A JVM's first transaction can take longer than a scenario's short timeouts.
            self.agent.is_cold = False
            self.connect().goes_on("am")
        addresses = [each.address for each in self.site.cluster.nodes]
        self.node = self._relay_to(addresses.pop(node))
        others = [] if alone else [self._relay_to(address) for address in addresses]
        # A client that found its first node slow would otherwise settle at another.
        for other in others:
            other.cut()
        endpoints = ",".join(relay.endpoint for relay in [self.node, *others])
        self.do("connect", endpoints, int(search * 1000))
        for other in others:
            other.mend()
        self.relays = {}
        return self

    def expect(self, *words: str) -> list[str]:
        """Reads an answer that must start with one of the words, and gives its other fields."""
        answer = self.agent.answer()
        assert answer.word in words, f"{self.agent.name} answered {answer}"
        return answer.fields

    def do(self, *command: object, expect: str = "ok") -> list[str]:
        self.agent.send(*command)
        return self.expect(*expect.split("|"))

    def open(self, resources: str) -> None:
        for name in resources:
            if name not in self.relays:
                database = self.site.databases[name]
                self.relays[name] = self._relay_to(database.address)
                self.do("open", name, database.but(address=self.relays[name].address).url)

    def begin(self, resources: str = "", timeout: float = 10 * PATIENCE) -> None:
        """Begins a transaction that inserts a new `row` in each resource."""
        self.open(resources)
        self.row = unique("row")
        self.do("begin", int(timeout * 1000))
        self.write(resources)

    def write(self, resources: str) -> None:
        self.open(resources)
        for name in resources:
            self.do("enlist", name)
            self.do("sql", name, insert(self.row))

    def commits(self, resources: str) -> str:
        """Commits the row in just these resources, and gives the TID."""
        (tid,) = self.do("commit")
        assert self.site.holders(self.row) == resources
        return tid

    def aborts(self) -> str:
        """Asks for a commit that must leave nothing, and gives the reason."""
        _, reason = self.do("commit", expect="aborted")
        assert self.site.settled(self.row) == ""
        return reason

    def goes_on(self, resources: str) -> None:
        """Shows that the client and the connections are fit for the next transaction."""
        self.begin(resources)
        self.commits(resources)
