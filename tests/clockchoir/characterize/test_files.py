import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from clockchoir.characterize import files, free_running, read_free_links
from clockchoir.errors import DataError
from clockchoir.site.loading import parse_site

SITE = parse_site(
    {
        "name": "lab",
        "clocks": {"a": {"white_fm": 1e-10}, "b": {"white_fm": 1e-10}},
        "receivers": {"gps": {}},
        "links": [{"at": "a", "to": "b"}, {"at": "a", "to": "gps"}],
    }
)

# Version 1 as released. Every later release must read these two files as they stand.
A = """\
# clockchoir-recording version=1 site=lab service=a interval_s=1
time_s,epoch,mode,era,steer,steered_s,steer_delay_s,locked,miswired,\
reading_b_s,age_b_s,reading_gps_s,age_gps_s,offset_b_s,link_b
1772323200.0,1772323200,warming_up,7,0.0,0.0,,0,0,9e-09,0.0,2.9e-07,0.0,,silent
1772323201.0,1772323201,tracking,7,1e-09,0.0,0.02,1,0,5e-09,0.0,2.8e-07,0.0,5e-09,good
1772323202.0,1772323202,tracking,7,1e-09,1e-09,0.02,1,0,2e-09,0.0,,,2e-09,good
1772323203.0,1772323203,tracking,7,0.0,2e-09,0.02,1,0,5e-10,0.5,2.78e-07,0.0,-1e-09,good
# clockchoir-recording version=1 site=lab service=a interval_s=1
time_s,epoch,mode,era,steer,steered_s,steer_delay_s,locked,miswired,reading_b_s,age_b_s,offset_b_s,link_b
1772323205.0,1772323205,acquiring,8,0.0,0.0,0.02,1,0,-1e-09,0.0,,silent
"""
B = """\
# clockchoir-recording version=1 site=lab service=b interval_s=1
time_s,epoch,mode,era,steer,steered_s,steer_delay_s,locked,miswired,offset_a_s,link_a
1772323200.0,1772323200,tracking,3,0.0,0.0,0.02,1,0,,silent
1772323201.0,1772323201,tracking,3,-2e-09,0.0,0.02,1,0,-5e-09,good
1772323202.0,1772323202,tracking,3,-2e-09,-2e-09,0.02,1,0,-2e-09,good
1772323203.0,1772323203,tracking,3,0.0,-4e-09,0.02,1,0,1e-09,good
1772323204.0,1772323204,tracking,3,0.0,-4e-09,0.02,1,0,1e-09,good
1772323205.0,1772323205,tracking,3,0.0,-4e-09,0.02,1,0,,silent
"""
# For each link: seconds past midnight, free offsets in nanoseconds, and breaks.
FREE = [([1, 2, 3, 5], [5, 5, 5, 3], [3]), ([1, 3], [280, 280], [])]


UNNAMED = (
    "4 epochs of a have no serial number, which earlier releases did not record, and are taken to be of one "
    "clock. If a was replaced at a break in them, name only later files. "
    "Breaks: 1, the last at 2026-03-01T00:00:05Z"
)


def read(folder, a=A, b=B, paths=None):
    for name, content in (("a", a), ("b", b)):
        if content is not None:
            (folder / f"{name}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    notes = []
    links = read_free_links(SITE, paths or [folder], notes)
    found = [
        ((k.epochs - 1772323200).tolist(), (k.offsets_s * 1e9).round(6).tolist(), list(k.breaks))
        for k in links
    ]
    return found, " ".join(notes)


def test_version_1_is_read(tmp_path):
    assert read(tmp_path) == (FREE, UNNAMED)


@pytest.mark.parametrize(
    "saved",
    [
        gzip.compress(A.encode()),
        A.replace("\n", "\r\n").encode("utf-16"),
        A.replace(",", ";").replace(".", ","),
        A.replace(",", "\t"),
        A.replace(",", "\t").replace("\ttracking\t7\t1e-09\t0.0", "  tracking 7\t1e-09 0.0"),
        "".join('"' + line.replace(",", '","') + '"\n' for line in A.splitlines()),
        A.replace("\n", "\n\n# time_s is UTC\n"),
        A + A,
        A + B,
    ],
    ids=["gzip", "utf-16", "semicolons", "tabs", "tabs and blanks", "quoted", "comments", "twice", "joined"],
)
def test_other_ways_of_saving_it_give_the_same(tmp_path, saved):
    assert read(tmp_path, saved) == (FREE, UNNAMED)


@given(length=st.integers(0, len(A)), zeros=st.sampled_from([0, 9]))
def test_a_file_cut_anywhere_gives_only_true_readings(tmp_path_factory, length, zeros):
    found, _ = read(
        tmp_path_factory.mktemp("cut"), A + A[:length].replace("17723232", "17723233") + "\0" * zeros
    )
    assert [offsets[: len(free[1])] for (_, offsets, _), free in zip(found, FREE, strict=True)] == [
        free[1] for free in FREE
    ]
    assert set(found[1][1]) == {280}


def test_a_torn_row_before_a_restart_is_noted(tmp_path):
    found, notes = read(tmp_path, A.replace("2.78e-07,0.0,-1e-09,good\n", "2.78e-0"))
    assert found[0][0] == [1, 2, 5]
    assert "a.csv, line 6" in notes


def test_an_epoch_with_two_different_rows_is_left_out(tmp_path):
    found, notes = read(tmp_path, b=B + "1772323205.0,1772323205,tracking,4,0.0,0.0,0.02,1,0,,silent\n")
    assert found[0][0] == [1, 2, 3]
    assert "b has rows that differ" in notes


def test_an_era_with_a_wrong_sign_is_left_out(tmp_path):
    found, notes = read(tmp_path, A.replace("1,0,5e-10", "1,1,5e-10"))
    assert [epochs for epochs, _, _ in found] == [[5], []]
    assert "sign" in notes


def test_a_link_needs_the_files_of_both_its_clocks(tmp_path):
    found, notes = read(tmp_path, b=None)
    assert found == FREE[1:]
    assert "no recording of b" in notes


@pytest.mark.parametrize(
    ("other", "words"),
    [(A.replace("site=lab", "site=roof"), "site 'roof'"), ("x,y\n1,2\n", "not a recording")],
    ids=["another site", "another table"],
)
def test_a_foreign_file_is_passed_over_in_a_folder_and_refused_by_name(tmp_path, other, words):
    (tmp_path / "other.csv").write_text(other)
    found, notes = read(tmp_path)
    assert found == FREE
    assert words in notes
    with pytest.raises(DataError, match=words):
        read(tmp_path, paths=[tmp_path / "other.csv"])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version=1", "version=3", "a.csv, line 1: format version 3.*upgrade"),
        ("interval_s=1", "interval_s=10", "--set interval_s=10"),
        ("steered_s", "phase", "line 2: .*steered_s"),
        ("2.8e-07", "oops", "line 4: 'oops' is not a number"),
        ("2.8e-07", "inf", "line 4: .*too large"),
        ("2.8e-07", "2,8e-07", "line 4: the row has 16 cells"),
        (",1772323202,", ",1772323202.5,", "line 5: .*whole"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, old, new, words):
    with pytest.raises(DataError, match=words):
        read(tmp_path, A.replace(old, new), None)


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_TOTAL_BYTES"])
def test_too_much_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(files, limit, 8)
    with pytest.raises(DataError, match="the limit; name fewer days"):
        read(tmp_path)


def test_too_many_links_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(free_running, "MAX_LINKS", 1)
    with pytest.raises(DataError, match=r"2 links.*neighbouring clocks"):
        read(tmp_path)


def test_temperatures_are_read_while_locked_and_a_wild_one_is_no_damage(tmp_path):
    mark, heading, *rows = B.replace("0.02,1,0,,silent", "0.02,0,0,,silent", 1).splitlines()
    cells = ["80", "40.5", "", "1e9", "41", "41"]
    lines = [mark, f"{heading},temperature_c", *map(",".join, zip(rows, cells, strict=True)), ""]
    assert read(tmp_path, b="\n".join(lines)) == (FREE, UNNAMED)
    temperatures = read_free_links(SITE, [tmp_path], [])[0].temperatures
    assert {name: each.values_c.tolist() for name, each in temperatures.items()} == {"b": [40.5, 1e9, 41, 41]}
