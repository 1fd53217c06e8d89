import json

import pytest

from clockchoir import load_site
from tests.releases import FIXTURES, RELEASES


@pytest.mark.parametrize("release", RELEASES)
def test_an_unchanged_site_file_keeps_its_fingerprint(release):
    """Otherwise old and new services would report each other during an upgrade."""
    before = json.loads((FIXTURES / release / "fingerprints.json").read_text())
    assert {name: load_site(FIXTURES / "sites" / name).fingerprint for name in before} == before
