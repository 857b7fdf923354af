"""One reader for tables of prices, returns and rewards, as people save them."""

from rsrl.studies.tables.format import Format
from rsrl.studies.tables.read import read_series
from rsrl.studies.tables.series import Series

__all__ = ["Format", "Series", "read_series"]
