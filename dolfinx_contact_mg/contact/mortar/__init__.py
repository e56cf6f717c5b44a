"""Contact and ties between two meshed surfaces."""
