"""A cluster of real `betroth` processes."""

import http.client
import json
import os
import re
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from .waiting import PATIENCE, fresh_address, text, wait_for

ROOT = Path(__file__).resolve().parents[3]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR") or ROOT / "target")
BINARY = Path(os.environ.get("BETROTH_BINARY") or TARGET / "debug/betroth")


def clean_environment() -> dict[str, str]:
    """Keeps the settings of a developer's own cluster from the tests."""
    return {name: value for name, value in os.environ.items() if not name.startswith("BETROTH_")}


class Node:
    def __init__(self, folder: Path, name: str) -> None:
        self.name, self.address = name, fresh_address()
        self.endpoint = text(self.address)
        self.data_dir, self._log = folder / name, folder / f"{name}.log"
        self.options = ["--name", name, "--data-dir", str(self.data_dir)]
        self.options += ["--volume", str(folder / "volume"), "--listen", self.endpoint]
        self.options += ["--peer-listen", text(fresh_address()), "--die-with", str(os.getpid())]
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [BINARY, "node", "start", *self.options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=clean_environment(),
            )

    def signal(self, number: signal.Signals) -> None:
        assert self.process is not None
        self.process.send_signal(number)

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def commit_records(self) -> int:
        connection = http.client.HTTPConnection(*self.address, timeout=PATIENCE)
        connection.request("GET", "/metrics")
        metrics = connection.getresponse().read().decode()
        connection.close()
        counts = re.findall(r'^betroth_log_records_total{.*kind="commit".*} (\d+)', metrics, re.M)
        assert counts
        return sum(map(int, counts))

    def last_words(self) -> str:
        return "".join(self._log.read_text().splitlines(keepends=True)[-30:])


class Cluster:
    def __init__(self, size: int, *, secure: bool = False) -> None:
        assert BINARY.exists(), f"no {BINARY}; run `cargo build`, or set BETROTH_BINARY"
        # Not in /tmp, which may be a tmpfs.
        self._temporary = tempfile.TemporaryDirectory(prefix="betroth-sdk-", dir="/var/tmp")
        self.folder = Path(self._temporary.name)
        self.nodes = [Node(self.folder, f"n{number + 1}") for number in range(size)]
        self.endpoints = [node.endpoint for node in self.nodes]
        self.environment = clean_environment() | {"BETROTH_ENDPOINTS": ",".join(self.endpoints)}
        self.run("volume", "format", str(self.folder / "volume"), "--size", "512MiB")
        for node in self.nodes:
            first = node is self.nodes[0]
            node.options += ["--bootstrap"] if first else ["--join", self.endpoints[0]]
        if secure:
            self._certify()
        for node in self.nodes:
            node.start()

    def _certify(self) -> None:
        (node,), certs = self.nodes, self.folder / "certs"
        self.run("cert", "ca", "--dir", str(certs))
        self.run("cert", "node", node.name, "--host", node.address[0], "--dir", str(certs))
        self.ca = certs / "ca.crt"
        node.options += ["--tls-ca", str(self.ca), "--tls-cert", str(certs / f"{node.name}.crt")]
        node.options += ["--tls-key", str(certs / f"{node.name}.key")]
        self.environment["BETROTH_TLS_CA"] = str(self.ca)
        self.environment["BETROTH_TOKEN_FILE"] = str(node.data_dir / "operator.token")

    def _try(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = [str(BINARY), *arguments, "--json"]
        return subprocess.run(
            command, env=self.environment, capture_output=True, text=True, timeout=PATIENCE
        )

    def run(self, *arguments: str) -> Any:
        """Runs a command that must succeed, and gives its JSON."""
        done = self._try(*arguments)
        assert done.returncode == 0, done
        return json.loads(done.stdout)

    def settle(self) -> None:
        """Starts the nodes that are down, and waits until each sees the cluster whole."""

        def is_whole(node: Node) -> bool:
            assert node.process is not None
            assert node.process.poll() is None, node.last_words()
            done = self._try("status", "--endpoints", node.endpoint)
            status = json.loads(done.stdout) if done.returncode == 0 else {"nodes": []}
            voters = [member for member in status["nodes"] if member["up"] and member["voter"]]
            return len(voters) == len(self.nodes) and all(
                log["owner"] in (None, log["host"]) for log in status["logs"]
            )

        for node in self.nodes:
            if node.process is None:
                node.start()
        for node in self.nodes:
            wait_for(f"{node.name} sees the cluster whole", lambda node=node: is_whole(node))

    def close(self) -> None:
        for node in self.nodes:
            node.kill()
        self._temporary.cleanup()
