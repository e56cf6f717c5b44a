"""The kinds of `Method`: ways to take one step."""
