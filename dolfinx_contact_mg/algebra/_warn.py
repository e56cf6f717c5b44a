"""Warnings that point at the user's own line."""

import warnings
from pathlib import Path


def warn(message: str) -> None:
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[1]),))
