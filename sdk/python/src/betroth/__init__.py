"""Make changes in several databases and queues, and have all commit or none.

```python
with betroth.connect(["127.0.0.1:7401"]) as client, client.transaction() as tx:
    tx.enlist("orders", orders_connection)
    tx.enlist("billing", billing_connection)
    ...  # leaving the block commits; an exception aborts
```

`betroth.aio` has the same for asyncio, and shares the errors and values here.
"""

from . import aio
from ._blocking.client import Client, Server, connect
from ._blocking.locks import Lock, LockSession
from ._blocking.manager import Manager, ResourceManager
from ._blocking.queues import Queue
from ._blocking.transaction import Call, Part, Subordinate, Transaction
from ._errors import (
    AbortedError,
    ContextError,
    DamagedError,
    DeadlockError,
    DeniedError,
    Error,
    FullError,
    LockBusyError,
    LockError,
    LockLostError,
    OutcomeUnknownError,
    QueueFullError,
    RefusedError,
    RequestFailedError,
    UnavailableError,
)
from ._values import (
    Body,
    Committed,
    Delivery,
    Grant,
    Message,
    Mode,
    Request,
    Rows,
    State,
    Value,
    Vote,
)

__all__ = [
    "AbortedError",
    "Body",
    "Call",
    "Client",
    "Committed",
    "ContextError",
    "DamagedError",
    "DeadlockError",
    "Delivery",
    "DeniedError",
    "Error",
    "FullError",
    "Grant",
    "Lock",
    "LockBusyError",
    "LockError",
    "LockLostError",
    "LockSession",
    "Manager",
    "Message",
    "Mode",
    "OutcomeUnknownError",
    "Part",
    "Queue",
    "QueueFullError",
    "RefusedError",
    "Request",
    "RequestFailedError",
    "ResourceManager",
    "Rows",
    "Server",
    "State",
    "Subordinate",
    "Transaction",
    "UnavailableError",
    "Value",
    "Vote",
    "aio",
    "connect",
]
