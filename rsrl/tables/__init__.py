"""One reader for tables of prices, returns and rewards, as people save them."""

from rsrl.tables.read import read_series
from rsrl.tables.series import Series

__all__ = ["Series", "read_series"]
