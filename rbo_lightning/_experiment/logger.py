"""The run's folder and its CSV log."""

import csv
import io
import itertools
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

from .._storage.atomic import write_atomically, writing
from .._storage.spreadsheet import format_rows, read_cell, write_records
from ..data._files.account import ACCOUNTS
from ..errors import BilevelError, ConfigurationError
from .console import tell

_FLUSH_SECONDS = 5.0
_PRINTED_COLUMNS = 20


class RunLog(CSVLogger):
    """A CSVLogger, so that `trainer.log_dir` is its folder, with a writer of its own.

    Lightning's writer opens the file at every epoch, and deletes it when a second set of spawned
    processes (the test after the fit) starts to log.
    """

    def __init__(self, root: object, name: str) -> None:
        if "://" in (root := str(root or "runs")):
            raise ConfigurationError(
                f"--trainer.default_root_dir must be a local or mounted folder, not {root}."
            )
        super().__init__(Path(root).expanduser(), name=name.replace("/", "-").strip(".") or "run", version=0)
        self.number = 0
        self.training = False
        """Whether steps remain, which a run that cannot write should not go on to take."""
        self.failures = 0
        self._rows: list[dict[str, Any]] = []
        self._flushed = time.monotonic()

    @property
    def version(self) -> int:
        return self.number

    @property
    def folder(self) -> Path:
        return Path(self.log_dir)

    @property
    def file(self) -> Path:
        return self.folder / "metrics.csv"

    @property
    def experiment(self) -> Any:
        """The Trainer asks for this, which would make Lightning's writer."""
        return self

    def claim_folder(self) -> None:
        """Take the next number. Making a folder is atomic, so runs that start together get one each."""
        with writing(Path(self.root_dir)):
            Path(self.root_dir).mkdir(parents=True, exist_ok=True)
            taken = [x.name.removeprefix("version_") for x in Path(self.root_dir).glob("version_*")]
            for number in itertools.count(max(map(int, filter(str.isdecimal, taken)), default=-1) + 1):
                self.number = number
                with suppress(FileExistsError):
                    return self.folder.mkdir()

    def drop_empty_folder(self) -> None:
        """For a run that failed before it wrote anything."""
        with suppress(OSError):
            self.folder.rmdir()

    def report_tables(self) -> None:
        """Print and store what is new of the tables read. The file remembers, as a spawned process may read."""
        file = self.folder / "tables.txt"
        for account in ACCOUNTS.values():
            stored = file.read_text("utf-8") if file.exists() else ""
            text = "\n".join([*account.lines(), *(f"  warning: {x}" for x in account.doubts), ""])
            text = text.encode(errors="replace").decode()  # a path need not be valid Unicode
            if text not in stored:
                tell("\n".join(account.lines(_PRINTED_COLUMNS)))
                write_atomically(file, (stored + text).encode())

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Once training is over, a file that cannot be written is reported, and does not cost the result."""
        try:
            yield
        except BilevelError as error:
            if self.training or not isinstance(error.__cause__, OSError):
                raise
            self.failures += 1
            tell(f"error: {error}")

    def log_hyperparams(self, params: Any = None) -> None:
        """config.yaml holds them."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self._rows.append({**metrics, "step": step or 0})
        self.save()

    def save(self) -> None:
        if time.monotonic() - self._flushed >= _FLUSH_SECONDS:
            with self.saving():
                self._flush()

    def finalize(self, status: str) -> None:
        with self.saving():
            self._flush()

    def _flush(self) -> None:
        rows, self._rows, self._flushed = self._rows, [], time.monotonic()
        if not rows:
            return
        with writing(self.file), self.file.open("a+", newline="", encoding="utf-8") as file:
            file.seek(0)
            reader = csv.reader(file)
            columns = [name.removeprefix("'") for name in next(reader, ())]
            new_columns = sorted(set().union(*rows) - set(columns), key=lambda name: (name != "step", name))
            if not new_columns:
                file.seek(0, io.SEEK_END)
                file.write(format_rows(map(row.get, columns) for row in rows))
                return
            earlier = [dict(zip(columns, map(read_cell, line), strict=False)) for line in reader if line]
        write_records(self.file, columns + new_columns, [*earlier, *rows])
