"""The blocking form: each call runs a coroutine of the core to its end, and decides nothing."""
