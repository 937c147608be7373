"""Compiles api/proto/ into the package at each build, so that no copy can go stale.

The result is a set of descriptors and not Python code, which would tie users to the version of
protobuf that built it.
"""

import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

DESCRIPTORS = "src/betroth/_wire/api.binpb"
ROOTS = ["betroth/v1/session.proto", "betroth/v1/locks.proto"]


class CompileProtos(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data["artifacts"].append(f"/{DESCRIPTORS}")
        root = Path(self.root).resolve()
        if (root / "PKG-INFO").exists():
            return  # A source distribution has them already.
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{root / '../../api/proto'}"]
        output = ["--include_imports", f"--descriptor_set_out={root / DESCRIPTORS}"]
        subprocess.run([*protoc, *output, *ROOTS], check=True)
