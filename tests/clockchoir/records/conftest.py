import pytest


@pytest.fixture
def save(tmp_path):
    def write(text, name="record.txt"):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture(params=[1 << 20, 700], ids=["one block", "many blocks"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr("clockchoir.text._BLOCK_BYTES", request.param)
