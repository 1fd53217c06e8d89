"""A service's saved state: one JSON file, replaced atomically."""

import json
import os
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

SAVE_EVERY_EPOCHS = 60
_LATEST_FORMAT = 2
_MAX_BYTES = 16_000_000

Saved = TypeVar("Saved", bound=BaseModel)


class StateError(Exception):
    """The service carries on without the file."""


class StateFile(Generic[Saved]):
    """Owns one file, with its draft and the copy that is set aside if it cannot be read."""

    def __init__(self, path: Path, model: type[Saved]) -> None:
        self.path, self._model = path, model

    def load(self) -> Saved | None:
        """None if there is none. One that cannot be used is moved aside, so that no save destroys it."""
        try:
            with self.path.open("rb") as file:
                data = file.read(_MAX_BYTES)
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

    def save(self, saved: Saved) -> None:
        draft = self.path.with_suffix(".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w") as file:
                file.write(saved.model_dump_json())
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
