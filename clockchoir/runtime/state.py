"""A service's saved state: one JSON file, replaced atomically."""

import json
import os
from pathlib import Path
from typing import Any, Generic, Protocol, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

SAVE_EVERY_EPOCHS = 60
_LATEST_FORMAT = 3
_MAX_BYTES = 16_000_000


class _Model(Protocol):
    @classmethod
    def model_validate_json(cls, json_data: bytes) -> Self: ...

    def model_dump_json(self) -> str: ...


class _State(_Model, Protocol):
    def redated(self, epochs: int, interval_s: float) -> Self: ...


Kept = TypeVar("Kept", bound=_Model)
Saved = TypeVar("Saved", bound=_State)


class Anchor(BaseModel):
    """Ties a service's dates to one boot of its host, which no step of the host clock moves."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    boot_id: str
    boot_s: float = Field(ge=-1e11, le=1e11)
    """The date that the service gives that boot, in seconds since 1970."""
    era: int = Field(ge=-(2**52), le=2**52)
    """Its first."""


class _Stamp(BaseModel):
    anchor: Anchor | None = None


class StateError(Exception):
    """The service carries on without the file."""


class StateFile(Generic[Kept]):
    """Owns one file, with its draft and the copy that is set aside if it cannot be read."""

    def __init__(self, path: Path, model: type[Kept]) -> None:
        self.path, self._model = path, model
        self.loaded_anchor: Anchor | None = None
        """That the loaded file's dates go by, if it says."""

    def load(self) -> Kept | None:
        """None if there is none. One that cannot be used is moved aside, so that no save destroys it."""
        try:
            with self.path.open("rb") as file:
                data = file.read(_MAX_BYTES)
            self.loaded_anchor = _Stamp.model_validate_json(data).anchor
            return self._model.model_validate_json(data)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise StateError(f"cannot read {self.path}: {error.strerror}; starting without it") from None
        except ValidationError:
            aside = self.path.with_suffix(".unreadable")
            try:
                self.path.replace(aside)
            except OSError:
                aside = self.path
            raise StateError(
                f"{self.path} {_fault(data)}; starting without it, and keeping it as {aside}"
            ) from None

    def save(self, saved: Kept, anchor: Anchor | None = None) -> None:
        document: dict[str, Any] = json.loads(saved.model_dump_json())
        if anchor:
            document["anchor"] = anchor.model_dump()
        draft = self.path.with_suffix(".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w") as file:
                file.write(json.dumps(document, separators=(",", ":")))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            raise StateError(f"cannot save {self.path}: {error.strerror}; steering goes on") from None


def _fault(data: bytes) -> str:
    try:
        version = json.loads(data)["version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return "is damaged"
    return (
        f"has format {version}, from a later release"
        if isinstance(version, int) and version > _LATEST_FORMAT
        else "is damaged"
    )
