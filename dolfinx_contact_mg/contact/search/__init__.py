"""Which boundary facets face each other, and which lie inside a body."""
