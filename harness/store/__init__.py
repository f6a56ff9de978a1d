"""Records on disk. docs/reference/records.md gives the format. Nothing here imports torch."""

from harness.store.records import load, save

__all__ = ["load", "save"]
