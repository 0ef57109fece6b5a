"""Logging values to CSV or Parquet."""
