from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def shared_table():
    """Reads a file of market data that is not part of the project, or skips the test."""

    def read(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not here")
        return pd.read_csv(path)

    return read
