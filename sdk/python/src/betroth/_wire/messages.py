"""The messages of api/proto/, from the descriptors that the build compiled."""

from importlib.resources import files
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from .._errors import (
    AbortedError,
    ContextError,
    DeniedError,
    Error,
    FullError,
    RefusedError,
    UnavailableError,
)

Proto = Any

MAX_REQUEST_BYTES = 4 << 20
MAX_RESPONSE_BYTES = 32 << 20

_pool = descriptor_pool.DescriptorPool()
_compiled = files("betroth._wire").joinpath("api.binpb").read_bytes()
for _file in descriptor_pb2.FileDescriptorSet.FromString(_compiled).file:
    _pool.AddSerializedFile(_file.SerializeToString())


def message_class(name: str) -> Any:
    return message_factory.GetMessageClass(_pool.FindMessageTypeByName(f"betroth.v1.{name}"))


def word(message: Proto, field: str) -> str:
    """An enum's value without its prefix: `aborted` for `CODE_ABORTED`. Empty if it is too new."""
    values = message.DESCRIPTOR.fields_by_name[field].enum_type.values_by_number
    prefix = values[0].name.removesuffix("UNSPECIFIED")
    value = values.get(getattr(message, field))
    return str(value.name.removeprefix(prefix).lower()) if value else ""


def bad_reply() -> Error:
    return RefusedError("the node's reply makes no sense; use an SDK of the node's version")


def part(message: Proto, kind: str) -> Proto:
    """The member of its `kind` that the message must hold."""
    if message.WhichOneof("kind") != kind:
        raise bad_reply()
    return getattr(message, kind)


def accepted(reply: Proto, tid: str | None = None) -> Proto:
    """Raises what a reply to a request about `tid` refuses."""
    if not reply.HasField("error"):
        return reply
    reason = reply.error.message
    match word(reply.error, "code"):
        case "aborted" if tid is not None:
            raise AbortedError(tid, reason)
        case "unavailable":
            raise UnavailableError(reason)
        case "full" | "limit":
            raise FullError(reason)
        case "denied":
            raise DeniedError(reason)
        case "context_malformed":
            raise ContextError("malformed", reason)
        case "context_expired":
            raise ContextError("expired", reason)
        case "context_finished":
            raise ContextError("finished", reason)
        case "context_unknown_cluster":
            raise ContextError("unknown_cluster", reason)
    raise RefusedError(reason)
