"""The SDK for asyncio. Its errors and values are those of `betroth`.

```python
async with betroth.aio.connect(["127.0.0.1:7401"]) as client, client.transaction() as tx:
    await tx.enlist("orders", orders_connection)
    await tx.enlist("billing", billing_connection)
    ...
```
"""

from ._core.client import Client, connect
from ._core.holdings import ResourceManager
from ._core.locks import Lock, LockSession
from ._core.manager import Manager
from ._core.queues import Queue
from ._core.services import Server
from ._core.transaction import Call, Part, Subordinate, Transaction

__all__ = [
    "Call",
    "Client",
    "Lock",
    "LockSession",
    "Manager",
    "Part",
    "Queue",
    "ResourceManager",
    "Server",
    "Subordinate",
    "Transaction",
    "connect",
]
