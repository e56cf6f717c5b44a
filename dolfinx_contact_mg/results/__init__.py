"""The result of a solve, its checks, its files and its pictures."""
