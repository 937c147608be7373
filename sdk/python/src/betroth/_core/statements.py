"""SQL for a node to run, and its results, to and from their messages."""

from collections.abc import Sequence
from typing import Any

from .._errors import RefusedError
from .._values import Rows, Value
from .._wire.messages import Proto, bad_reply, part

# A bool is also an int.
_KINDS = {bool: "boolean", int: "integer", float: "float", str: "text", bytes: "binary"}


def request(tid: str, resource: str, sql: str, params: Sequence[Value]) -> dict[str, Any]:
    if isinstance(params, str | bytes):
        raise RefusedError("params is a list or a tuple of values")
    step = {"resource": resource, "sql": sql, "params": [_to_wire(value) for value in params]}
    return {"execute": {"tid": tid, "steps": [step]}}


def _to_wire(value: Value) -> dict[str, Value]:
    if value is None:
        return {}
    for kind, name in _KINDS.items():
        if isinstance(value, kind):
            return {name: value}
    raise RefusedError(f"a parameter cannot be a {type(value).__name__}; pass it as text")


def _from_wire(value: Proto) -> Value:
    kind = value.WhichOneof("kind")
    return None if kind is None else getattr(value, kind)


def rows(reply: Proto) -> Rows:
    results = part(reply, "results").results
    if len(results) != 1:
        raise bad_reply()
    found = [tuple(map(_from_wire, row.values)) for row in results[0].rows]
    return Rows(list(results[0].columns), found, results[0].rows_affected)
