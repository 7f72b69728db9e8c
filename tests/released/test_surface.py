"""What a release offers to programs stays. surface.txt lists it."""

import csv
from pathlib import Path

import pytest
from support.surface import surface

from emgd.batch.unit_table import COLUMNS
from emgd.storage.tables import FIRING_COLUMNS, REVISION_COLUMNS

HERE = Path(__file__).parent


def test_nothing_released_is_lost_or_changed():
    present = set(surface())
    assert [line for line in (HERE / "surface.txt").read_text().splitlines() if line not in present] == []


@pytest.mark.parametrize(
    ("name", "columns"), [("firings", FIRING_COLUMNS), ("revisions", REVISION_COLUMNS), ("units", COLUMNS)]
)
def test_columns_keep_their_names_and_places(name, columns):
    (path,) = HERE.glob(f"version1/results/*/{name}.csv")
    released = next(csv.reader(path.read_text().splitlines()))
    assert list(columns[: len(released)]) == released
