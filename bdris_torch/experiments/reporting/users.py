"""Rows of results, user by user."""

import re
from dataclasses import fields

from bdris_torch.experiments.reporting.labels import Row
from bdris_torch.system.dimensions import System

USER = "vary.user"
"""The column that numbers the users. Tables and figures treat it as any other varied setting."""
SHARED = (
    *("receiver", "design", "snr_db", "uses_truth", "trials", "seeds", "bits_per_symbol", "slots", "energy"),
    *(field.name for field in fields(System)),
)


def rows_by_user(rows: list[Row]) -> list[Row]:
    """A row for each user of each row that has several, with that user's figures in the usual columns.

    So `ser_user2` becomes the `ser` of the row whose `vary.user` is 2. Figures of the whole link are left out.
    """
    split = []
    for row in rows:
        shared = {name: value for name, value in row.items() if name in SHARED or name.startswith("vary.")}
        for user in range(1, row.get("users", 1) + 1):
            suffix = re.compile(rf"_user{user}(?!\d)")
            own = {suffix.sub("", name): value for name, value in row.items() if suffix.search(name)}
            if own:
                split.append(shared | {USER: user, "data_symbols": row["data_symbols"] // row["users"]} | own)
    return split


def with_users(rows: list[Row]) -> list[list[Row]]:
    """The tables to show: these rows, and then those of each user if there are several."""
    of_users = rows_by_user(rows)
    return [rows, of_users] if of_users else [rows]
