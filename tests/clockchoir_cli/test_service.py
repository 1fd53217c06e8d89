import pytest

from clockchoir_cli.service import harm_of_taking_out
from tests.benches import bench


@pytest.mark.parametrize(
    ("shape", "name", "absent", "harm"),
    [
        ("ring", "b", "", None),
        ("ring", "a", "", None),
        ("ring", "b", "d", "would be cut off"),
        ("line", "b", "", "a would be cut off"),
        ("line", "d", "", None),
        ("line", "b", "b", None),
        ("ring", "a", "bc", "no receiver would be read"),
        ("ring", "a", "bcd", "no clock would be left"),
    ],
)
def test_what_the_others_would_lose(shape, name, absent, harm):
    found = harm_of_taking_out(bench("abcd", shape, beside="ac"), name, set(absent))
    assert harm in found if harm else found is None
