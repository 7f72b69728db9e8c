"""The versioned reader: every stored format names itself, and an old file is migrated as it is read."""

import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from emgd.errors import EmgdError
from emgd_drivers.files.text import read_text

Content = dict[str, Any]
Stored = TypeVar("Stored")
Migration = Callable[[Content], Content]

# What parsers and constructors raise when they are given a damaged file's content.
DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, EOFError, RecursionError),
    *(msgspec.DecodeError, zipfile.BadZipFile, zlib.error),
)


@dataclass(frozen=True)
class Format:
    """One kind of file. To change what it holds, append a migration: that also raises its version."""

    name: str  # the value of the file's `format`
    noun: str  # what messages call it, with its article
    remedy: str  # for a file that is damaged, or of another kind
    migrations: tuple[Migration, ...] = ()  # the first turns version 1 into version 2

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)

    def stamp(self, content: Mapping[str, Any]) -> Content:
        return {"format": self.name, "version": self.version, **content}

    def encode(self, value: Any) -> bytes:
        """Return the JSON file of a dataclass or a struct."""
        return encode_json(
            self.stamp(msgspec.to_builtins(value) if isinstance(value, msgspec.Struct) else asdict(value))
        )

    def load(self, path: Path, kind: type[Stored]) -> Stored:
        with self.reading(path):
            return msgspec.convert(self.upgrade(json.loads(read_text(path)), path), kind)

    def upgrade(self, content: Any, path: Path | str) -> Content:
        """Return a file's parsed content as the present version has it."""
        return self.migration_from(content, path)(content)

    def migration_from(self, header: Any, path: Path | str) -> Migration:
        """Check a file's format and version. Return what updates its content, or one line of it."""
        name, version = map((header if isinstance(header, dict) else {}).get, ("format", "version"))
        if name != self.name:
            other = f" ({name[:40]!r})" if isinstance(name, str) else ""
            raise EmgdError(f"{path} is not {self.noun}, but another kind of file{other}. {self.remedy}")
        if type(version) is not int or version < 1:
            raise EmgdError(f"{path} is damaged (it states no version). {self.remedy}")
        if version > self.version:
            raise EmgdError(
                f"{path} was written by a later emgd: it is {self.noun} of version {version}, and this emgd "
                f"reads up to version {self.version}. Upgrade emgd."
            )

        def migrate(content: Content) -> Content:
            for migration in self.migrations[version - 1 :]:
                content = migration(content)
            return content

        return migrate

    @contextmanager
    def reading(self, path: Path | str) -> Iterator[None]:
        """Turn whatever goes wrong while a file is read and checked into one message."""
        try:
            yield
        except OSError as error:
            raise EmgdError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
        except DAMAGE as error:
            raise EmgdError(f"{path} is damaged, or is not {self.noun} ({error}). {self.remedy}") from error


def encode_json(content: object) -> bytes:
    # The standard library's JSON, unlike msgspec's, takes a path that is not UTF-8, and gives it back.
    text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    return text.encode(errors="backslashreplace")
