"""A model of shards: learning it, and its likelihood as a sum."""
