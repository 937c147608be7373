"""Streams to the nodes. They run on threads of their own, for both forms of the SDK."""
