"""Real nodes and databases, for the tests here and those of the Python SDK."""
