"""What set-up has done on a host, by which it tells its own files from the owner's."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Self

from clockchoir.errors import DataError
from clockchoir.host import layout
from clockchoir.host.files import replace_file
from clockchoir.host.system import System

VERSION = 1


def digest(*contents: bytes | None) -> str:
    each = (hashlib.sha256(content or b"").digest() for content in contents)
    return hashlib.sha256(b"".join(each)).hexdigest()


@dataclass
class Ledger:
    host: str = ""
    """Its label in the site file."""
    written: dict[str, str] = field(default_factory=dict)
    """The digest of each file as set-up left it."""
    derived: dict[str, str] = field(default_factory=dict)
    """The same, for files that can be made again, and so are deleted when nothing needs them."""
    started: dict[str, str] = field(default_factory=dict)
    """By unit, what tells whether all that it reads only at its start is still as set-up started it."""

    @classmethod
    def load(cls, system: System) -> Self:
        if (data := system.read(layout.LEDGER)) is None:
            return cls()
        try:
            document = json.loads(data)
            version = document.pop("version")
            fault = f"has format {version}, from a later release" if version > VERSION else None
            if not fault and (ledger := cls(**document))._is_sound():
                return ledger
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            fault = None
        raise DataError(
            f"{system.path(layout.LEDGER)} {fault or 'is damaged'}; move it away, "
            "and any file that differs from what set-up would write then counts as yours"
        )

    def _is_sound(self) -> bool:
        tables = (self.written, self.derived, self.started)
        return isinstance(self.host, str) and all(isinstance(table, dict) for table in tables)

    def save(self, system: System) -> None:
        if self != self.load(system) and system.path(layout.SETTINGS).is_dir():
            text = json.dumps({"version": VERSION} | asdict(self), indent=1)
            replace_file(system.path(layout.LEDGER), f"{text}\n".encode(), 0o600)
