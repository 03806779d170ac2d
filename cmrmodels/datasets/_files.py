"""Access to the tables that ship inside the package."""

from importlib import resources

import pandas as pd


def read_table(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "files" / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, dtype={"ch": str})
