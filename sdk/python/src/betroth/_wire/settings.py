"""Where the nodes are, how to prove who we are, and how long to wait."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from .._errors import RefusedError

File = str | os.PathLike[str]

LONGEST_WAIT = 365 * 24 * 3600.0
_ENDPOINT = re.compile(r"(?:(https?)://)?((?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):(\d{1,5}))/?", re.ASCII)


def seconds(name: str, value: float, *, zero: bool = False) -> float:
    """Checks a length of time, and keeps it within what a clock can hold."""
    if not (value > 0 or (zero and value == 0)):
        raise RefusedError(f"{name} is a {'' if zero else 'positive '}number of seconds: {value!r}")
    return min(value, LONGEST_WAIT)


def milliseconds(value: float) -> int:
    """Never 0, which on the wire means a default or no wait."""
    return max(round(value * 1000), 1)


@dataclass(frozen=True)
class Settings:
    endpoints: list[str]
    timeout: float
    search: float
    tls_ca: File | None
    token: str | None = field(repr=False)

    def credentials(self) -> grpc.ChannelCredentials:
        """Read for each connection, so that a new authority needs no restart."""
        try:
            authority = Path(self.tls_ca or "").read_bytes()
        except OSError as error:
            raise RefusedError(f"cannot read the certificate authority: {error}") from None
        if b"-----BEGIN CERTIFICATE-----" not in authority:
            raise RefusedError(f"{self.tls_ca} holds no certificate in PEM")
        return grpc.ssl_channel_credentials(authority)


def settings(
    endpoints: str | Iterable[str] | None,
    timeout: float,
    search_timeout: float,
    tls_ca: File | None,
    token: str | None,
) -> Settings:
    if endpoints is None:
        endpoints = os.environ.get("BETROTH_ENDPOINTS") or []
    names = endpoints.split(",") if isinstance(endpoints, str) else list(endpoints)
    if not names:
        raise RefusedError("no endpoint was given; name a node as HOST:PORT")
    tls_ca = tls_ca or os.environ.get("BETROTH_TLS_CA") or None
    token = _token_of_environment() if token is None else token
    if token is not None and not re.fullmatch(r"[!-~]+", token := token.strip()):
        raise RefusedError("the token is malformed; pass it exactly as Betroth gave it")
    if token is not None and tls_ca is None:
        raise RefusedError("a token would travel in the clear; give tls_ca too")
    return Settings(
        [_address(name, tls=tls_ca is not None) for name in names],
        seconds("timeout", timeout),
        seconds("search_timeout", search_timeout),
        tls_ca,
        token,
    )


def _token_of_environment() -> str | None:
    token, file = os.environ.get("BETROTH_TOKEN"), os.environ.get("BETROTH_TOKEN_FILE")
    try:
        return token or (Path(file).read_text("utf-8-sig", "replace") if file else None)
    except OSError as error:
        raise RefusedError(f"cannot read BETROTH_TOKEN_FILE: {error}") from None


def _address(name: str, *, tls: bool) -> str:
    found = _ENDPOINT.fullmatch(name.strip()) if isinstance(name, str) else None
    if found is None or not 0 < int(found[3]) < 65536:
        raise RefusedError(f"{name!r} is not an endpoint; write it as HOST:PORT")
    if found[1] == "https" and not tls:
        raise RefusedError(f"{name} asks for TLS; give tls_ca too")
    return found[2]
