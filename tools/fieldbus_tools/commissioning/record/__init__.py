"""Logging values to CSV or Parquet."""

from fieldbus_tools.commissioning.record.recording import Recording

__all__ = ["Recording"]
