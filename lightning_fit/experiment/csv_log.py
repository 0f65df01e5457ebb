"""``metrics.csv``. Lightning's own CSV logger deletes the file when a run is resumed."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from lightning_fit.common.files import atomic_path


class CsvLog(Logger):
    """Appends each row at once, so that the file can be watched and a kill loses nothing."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._columns: list[str] = []

    @property
    def name(self) -> str:
        return self.path.parent.name

    @property
    def version(self) -> None:
        return None

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """The config has a file of its own."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {"step": step or 0, **metrics}
        if row.keys() <= set(self._columns):
            with self.path.open("a", newline="", encoding="utf-8") as file:
                csv.DictWriter(file, self._columns).writerow(row)
            return
        rows: list[dict[str, Any]] = self._read()
        if not self._columns:  # a resumed run repeats the steps after its checkpoint
            rows = [old for old in rows if int(old["step"]) < row["step"]]
        rows.append(row)
        self._columns = list(dict.fromkeys(key for each in rows for key in each))
        with atomic_path(self.path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, self._columns)
            writer.writeheader()
            writer.writerows(rows)

    def _read(self) -> list[dict[str, Any]]:
        text = self.path.read_text(encoding="utf-8") if self.path.exists() else ""
        whole_lines = text[: text.rfind("\n") + 1]
        return list(csv.DictReader(io.StringIO(whole_lines)))
