"""Checkpoints: the finished replications of a study, in an SQLite file.

SQLite makes each block's write atomic without rewriting the earlier ones. Format 1 has
`PRAGMA application_id` 0x4A584643, `PRAGMA user_version` 1 and two tables:

- `study(description, digest)`: one row of JSON that says what is being computed.
- `blocks(start, stop, data, digest)`: replications start to stop - 1, with no gaps from 0. `data`
  has each output in the description's order, as little-endian (cells, replications, ...) arrays.

The description's options have `"restricted": true` if the test uses the restricted likelihood, and
no such entry otherwise, whatever the caller wrote.

A digest is the SHA-256 of the description, or of "start:stop:" followed by the data.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import jax
import numpy as np

from jaxfrac.data.types import FilePath
from jaxfrac.model.filters.filter import Filter, factors_of
from jaxfrac.simulation.innovations import OwnSampler

FORMAT = 1
_APPLICATION = 0x4A584643


def describe(value: object) -> object:
    """A value as JSON that is the same in every process and every release."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        numbers = np.asarray(value, "<f8") + 0.0
        if numbers.size <= 8:
            return str(numbers.tolist())
        return f"array {numbers.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()[:16]}"
    if isinstance(value, Filter):
        return [[list(piece) for piece in factor.pieces] for factor in factors_of(value)]
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return [describe(value.func), describe(value.args), describe(value.keywords)]
    if isinstance(value, OwnSampler):
        return describe(value.function)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if not (field.metadata.get("added") and getattr(value, field.name) == field.default)
        }
        return {type(value).__name__: describe(fields)}
    name, numbers = getattr(value, "__name__", type(value).__name__), _numbers_in(value)
    return {name: numbers} if numbers else name


def _numbers_in(function: object) -> list[str]:
    """The decimal constants in a user's function, and the numbers that it reads from outside.
    Unlike its bytecode or its trace, these do not change with the version of Python or JAX."""
    if not inspect.isfunction(function) or function.__module__.startswith("jaxfrac."):
        return []
    outside = inspect.getclosurevars(function)
    read = [*outside.nonlocals.values(), *outside.globals.values(), *(function.__defaults__ or ())]
    found: list[object] = [
        constant for constant in function.__code__.co_consts if isinstance(constant, float)
    ]
    found += [value for value in read if isinstance(value, int | float | np.number)]
    return sorted(str(describe(number)) for number in found)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _span(start: int, stop: int) -> bytes:
    return f"{start}:{stop}:".encode()


class Checkpoint:
    """The file for the study with this description."""

    def __init__(self, path: FilePath, description: dict[str, object]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = Path(path).expanduser()
        self.text = json.dumps(description, sort_keys=True)

    def refusal(self, reason: str, remedy: str = "use another path") -> ValueError:
        return ValueError(f"The checkpoint {self.path} {reason}. It is left as it is; {remedy}.")

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, isolation_level=None)) as database:
                yield database
        except sqlite3.IntegrityError:
            raise self.refusal("is being written by another run") from None
        except sqlite3.OperationalError as error:
            raise self.refusal(f"cannot be used ({error}); check its folder and the disk") from None
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self.refusal(f"is damaged or is not a checkpoint ({error})") from None

    def _create(self, database: sqlite3.Connection) -> None:
        database.execute("BEGIN")
        database.execute(f"PRAGMA application_id = {_APPLICATION}")
        database.execute(f"PRAGMA user_version = {FORMAT}")
        database.execute("CREATE TABLE study (description TEXT, digest TEXT)")
        database.execute("CREATE TABLE blocks (start INTEGER PRIMARY KEY, stop, data, digest)")
        database.execute(
            "INSERT INTO study VALUES (?, ?)", (self.text, _digest(self.text.encode()))
        )
        database.execute("COMMIT")

    def _check(self, database: sqlite3.Connection) -> None:
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise self.refusal("is damaged or is not a checkpoint")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
            raise self.refusal(f"has format {version}, which needs a later jaxfrac")
        if database.execute("PRAGMA quick_check").fetchone()[0] != "ok":
            raise self.refusal("is damaged (its pages are inconsistent)")
        text, digest = database.execute("SELECT * FROM study").fetchone() or ("", "")
        if _digest(str(text).encode()) != digest:
            raise self.refusal("is damaged (its description fails its checksum)")
        saved, wanted = json.loads(text), json.loads(self.text)
        was, now = (study.get("options", {}).pop("restricted", False) for study in (saved, wanted))
        for key in sorted(saved | wanted, key=lambda key: key == "outputs"):
            if saved.get(key) != wanted.get(key):
                raise self.refusal(
                    f"belongs to a different study: its {key} is {str(saved.get(key))[:200]}, "
                    f"not {str(wanted.get(key))[:200]}"
                )
        if was != now:
            raise self.refusal(
                f"holds {'un' * (not was)}restricted statistics, which cannot be mixed with this "
                f"study's {'un' * (not now)}restricted ones",
                f"resume it with restricted={was}, or use another path",
            )

    def blocks(self) -> Iterator[tuple[int, int, bytes]]:
        """The saved blocks in order. A missing or empty file is made into a checkpoint."""
        with self._open() as database:
            # Reading first lets SQLite undo a write that was interrupted.
            database.execute("PRAGMA schema_version").fetchone()
            if self.path.stat().st_size == 0:
                self._create(database)
            self._check(database)
            done = 0
            for start, stop, data, digest in database.execute(
                "SELECT * FROM blocks ORDER BY start"
            ):
                sound = isinstance(data, bytes) and _digest(_span(start, stop), data) == digest
                if start != done or not sound:
                    raise self.refusal(f"is damaged (the block from replication {done} is wrong)")
                yield start, stop, data
                done = stop

    def save(self, start: int, stop: int, data: bytes) -> None:
        """Add a block."""
        with self._open() as database:
            row = start, stop, data, _digest(_span(start, stop), data)
            database.execute("INSERT INTO blocks VALUES (?, ?, ?, ?)", row)
