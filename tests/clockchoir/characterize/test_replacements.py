import csv

import numpy as np
import pytest

from clockchoir.characterize import characterize, read_free_links
from clockchoir.runtime.recording import Recorder
from clockchoir.site.loading import load_site, parse_site
from tests.releases import FIXTURES, RELEASES

SITE = parse_site(
    {
        "name": "lab",
        "clocks": {name: {"white_fm": 1e-10} for name in "abc"},
        "links": [{"at": at, "to": to, "noise_s": 1e-11} for at, to in ("ab", "bc", "ca")],
    }
)
MARCH_1 = 1_772_323_200


def record(folder, devices, epochs=10, white_fms=None):
    """Each of the devices has the name c for so many epochs. None stands for an earlier release's rows."""
    rng, count = np.random.default_rng(1), len(devices) * epochs
    sizes = {"a": 1e-10, "b": 1e-10, "c": np.repeat(white_fms or [1e-10] * len(devices), epochs)}
    phases_s = {name: np.cumsum(size * rng.standard_normal(count)) for name, size in sizes.items()}
    for link in SITE.links:
        readings_s = phases_s[link.to] - phases_s[link.at] + 1e-11 * rng.standard_normal(count)
        rows = [
            {"time_s": MARCH_1 + n, "epoch": MARCH_1 + n, "steered_s": 0, "locked": 1, "miswired": 0}
            | {f"reading_{link.to}_s": reading_s, "era": 0, "device": link.at}
            | ({"era": n // epochs, "device": devices[n // epochs]} if link.at == "c" else {})
            | {"temperature_c": 40 + n // epochs if link.at == "c" and not white_fms else None}
            for n, reading_s in enumerate(readings_s.tolist())
        ]
        Recorder(folder, SITE, link.at).write(rows)
    path = folder / "c.2026-03-01.csv"
    unnamed = " site=lab service=c interval_s=1\n"
    path.write_text(path.read_text().replace(f"version=2{unnamed}", f"version=1{unnamed}"))
    notes = []
    return read_free_links(SITE, [folder], notes), notes


@pytest.mark.parametrize(
    ("devices", "kept", "told"),
    [
        (["X", "X"], [0, 1], []),
        (["X", "Y"], [1], ["of Y alone, which is in place since 2026-03-01T00:00:10Z"]),
        (["X", "Y", "Z"], [2], ["20 epochs of X; Y."]),
        (["X", "Y", "X"], [0, 2], ["10 epochs of Y."]),
        ([None], [0], []),
        ([None, None], [0, 1], ["20 epochs of c have no serial number"]),
        ([None, "X"], [0, 1], ["Breaks: 1, the last at 2026-03-01T00:00:10Z"]),
        (["X", None, "X"], [0, 1, 2], ["10 epochs of c have no serial number"]),
        ([None, "X", "Y"], [2], ["of Y alone"]),
        (["X", None, "Y"], [2], ["of Y alone"]),
        (["X", "Y", None], [1, 2], ["of Y alone", "10 epochs of c have no serial number"]),
    ],
    ids=str,
)
def test_only_the_last_clock_with_a_name_is_used(tmp_path, devices, kept, told):
    (ab, bc, ca), notes = record(tmp_path, devices)
    epochs = [MARCH_1 + 10 * turn + n for turn in kept for n in range(10)]
    assert bc.epochs.tolist() == ca.epochs.tolist() == epochs
    assert set(ca.temperatures["c"].values_c) == {40 + turn for turn in kept}
    assert len(ab.epochs) == 10 * len(devices)
    assert all(words in note for words, note in zip(told, notes, strict=True)), notes


def test_a_quiet_clock_is_not_given_the_noise_of_the_one_that_it_replaced(tmp_path):
    links, _ = record(tmp_path, ["X", "Y"], epochs=1500, white_fms=[5e-10, 1e-10])
    found = [figures["white_fm"].value for figures in characterize(SITE, links).clocks.values()]
    assert found == pytest.approx([1e-10] * 3, rel=0.1, abs=0)


@pytest.mark.parametrize("release", RELEASES)
def test_an_earlier_releases_recording_is_used_whole(release):
    path, notes = FIXTURES / release / "a.csv", []
    rows = csv.DictReader(path.read_text().splitlines()[1:])
    epochs = [int(row["epoch"]) for row in rows if row["reading_ga_s"] and row["locked"] == "1"]
    (link,) = read_free_links(load_site(FIXTURES / "sites/bench.toml"), [path], notes)
    # The last reading was made after its epoch began, so it needs the steering of a later row.
    assert link.epochs.tolist() == epochs[:-1] != []
    assert [note.partition(":")[0] for note in notes] == ["no recording of b, c"]
