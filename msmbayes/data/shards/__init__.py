"""A panel that is never all in memory: its sources, its shards, and a sample of it."""
