"""One gRPC stream to one node, on a connection of its own."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from .._errors import DeniedError, Error, UnavailableError
from .messages import MAX_RESPONSE_BYTES, Proto
from .settings import Settings

_OPTIONS = [
    ("grpc.max_receive_message_length", MAX_RESPONSE_BYTES),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # A shared connection would bring its backoff along, and keep us from a node that is back.
    ("grpc.use_local_subchannel_pool", 1),
]
_DENIALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)
_CERTIFICATE_FAILURES = ("certificate", "verification")


def _explain(error: grpc.RpcError) -> Error:
    _, connecting, reason = (error.details() or error.code().name).rpartition("last error: ")
    if error.code() in _DENIALS:
        return DeniedError(reason)
    if connecting and any(sign in reason.lower() for sign in _CERTIFICATE_FAILURES):
        return DeniedError(f"the node's certificate is not trusted; check tls_ca: {reason}")
    return UnavailableError(reason)


class Stream:
    """Calls `heard` with each frame and then `ended`, on a thread of its own."""

    def __init__(
        self,
        settings: Settings,
        endpoint: str,
        method: str,
        frames: Iterator[Proto],
        reply_class: Any,
        heard: Callable[[Proto], None],
        ended: Callable[[Error], None],
    ) -> None:
        target = f"dns:///{endpoint}"
        if settings.tls_ca is not None:
            self._channel = grpc.secure_channel(target, settings.credentials(), _OPTIONS)
        else:
            self._channel = grpc.insecure_channel(target, _OPTIONS)
        start: Any = self._channel.stream_stream(
            f"/betroth.v1.{method}", lambda frame: frame.SerializeToString(), reply_class.FromString
        )
        metadata = (("authorization", f"Bearer {settings.token}"),) if settings.token else ()
        self._call = start(frames, metadata=metadata)
        self._reader = threading.Thread(
            target=self._read, args=(heard, ended), name="betroth-stream", daemon=True
        )
        self._reader.start()

    def _read(self, heard: Callable[[Proto], None], ended: Callable[[Error], None]) -> None:
        why: Error = UnavailableError("the node ended the session")
        try:
            for frame in self._call:
                heard(frame)
        except grpc.RpcError as error:
            why = _explain(error)
        finally:
            ended(why)
            self._channel.close()

    def cancel(self) -> None:
        """No callback runs once this has returned."""
        self._call.cancel()
        self._reader.join()
