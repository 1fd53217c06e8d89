import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from clockchoir.errors import ConfigError
from clockchoir.text import read_blocks, read_text

TEXT = '# délai in µs\nname = "lab"\n'


def read(path, max_bytes=1 << 20):
    return read_text(path, max_bytes=max_bytes, error=ConfigError)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, line_end, pack):
    path = tmp_path / "site.toml"
    path.write_bytes(pack(TEXT.replace("\n", line_end).encode(encoding)))
    assert read(path) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a = 1\nname = "Zürich"\n'.encode("cp1252"), "line 2.*UTF-8"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "gzip data is damaged"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"PK\x03\x04rest", "spreadsheet"),
        (bytes(range(256)), "not a text file"),
        (b"#\n" * 1000, "larger than 1 KiB"),
        (gzip.compress(b"#\n" * 1000, mtime=0), "larger than 1 KiB"),
    ],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, content, message):
    path = tmp_path / "site.toml"
    path.write_bytes(content)
    with pytest.raises(ConfigError, match=f"site.toml.*{message}"):
        read(path, max_bytes=1024)


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(ConfigError, match="no such file"):
        read(tmp_path / "absent")
    with pytest.raises(ConfigError, match="folder"):
        read(tmp_path)


@given(lines=st.lists(st.text("aµτ ", max_size=9)), encoding=st.sampled_from(["utf-8", "utf-16"]))
def test_blocks_hold_whole_lines_wherever_they_are_cut(tmp_path_factory, lines, encoding):
    path = tmp_path_factory.getbasetemp() / "blocks.txt"
    path.write_bytes("".join(f"{line}\r\n" for line in lines).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("clockchoir.text._BLOCK_BYTES", 13)
        blocks = list(read_blocks(path, max_bytes=1 << 20, error=ConfigError))
    assert all(block.endswith("\n") for block in blocks)
    assert "".join(blocks) == "".join(f"{line}\n" for line in lines)
