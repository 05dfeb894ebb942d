"""Whether a table has the columns that a model learned from."""

from mpidict.errors import InputError
from mpidict.formats.parts import listed
from mpidict.formats.tables.headings import same_names


def check_names(names: list[str] | None, learned: list[str] | None, table: str) -> None:
    """Refuse a `table` whose columns are not the `learned` ones, in their order."""
    if names is None or learned is None or len(names) != len(learned) or same_names(names, learned):
        return
    if sorted(names) == sorted(learned):
        raise InputError(
            f"{table} has the model's columns in another order; it learned from {listed(learned)}"
        )
    now, before = next(pair for pair in zip(names, learned, strict=True) if pair[0] != pair[1])
    raise InputError(
        f"{table} has a column {now!r} where the model learned from {before!r}; "
        f"give it the model's columns, with their names and in their order: {listed(learned)}"
    )
