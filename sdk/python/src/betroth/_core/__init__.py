"""All the logic, as coroutines. They are the asyncio form, and the blocking form wraps them."""
