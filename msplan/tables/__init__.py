"""The one reader for every table that msplan takes."""

from msplan.tables.table import read_table

__all__ = ["read_table"]
