"""Figures quoted from papers. They were measured by others on other data, so they are never ranked.

A `references.yaml` in a leaderboard's folder adds its own:

    A title:
      task: hmd
      source: Authors, "Title", Table 1
      protocol: The data and the body that they used.
      beside: {data: amass}    # under this protocol, rows of the same name are printed side by side
      columns: [mpjpe_mm, v2v_mm]
      rows: {Their method: [40.0, null]}
"""

from dataclasses import dataclass
from pathlib import Path

from lightning_fit.experiment.report.tables import Table
from lightning_fit.experiment.yaml_schema import Section

REFERENCES_FILE = "references.yaml"


@dataclass(frozen=True)
class Reference:
    title: str
    source: str
    protocol: str
    table: Table
    beside: dict[str, str] | None = None
    """The protocol under which our rows repeat the paper's, and so are printed beside them."""

    def describes(self, protocol: dict[str, str]) -> bool:
        return self.beside is not None and self.beside.items() <= protocol.items()


def read_references(path: Path, tasks: set[str]) -> list[Reference]:
    """The tables in a references file that are for one of these tasks, or name none."""
    top = Section.read(path)
    references = []
    for title in top.entries:
        section = top.section(title)
        section.allow("task", "source", "protocol", "beside", "columns", "rows")
        columns = [str(column) for column in section.get("columns", list)]
        rows = section.get("rows", dict)
        for name, row in rows.items():
            numbers = isinstance(row, list) and all(type(value) in (int, float, type(None)) for value in row)
            if not numbers or len(row) != len(columns):
                raise section.error(f"has a bad row '{name}'", f"Give a list of {len(columns)} numbers or nulls.")
        table = Table(["method", *columns], [[str(name), *row] for name, row in rows.items()])
        task, beside = section.get("task", str, None), section.get("beside", dict, None)
        if beside is not None:
            beside = {str(key): str(value) for key, value in beside.items()} | ({"task": task} if task else {})
        reference = Reference(str(title), section.get("source", str), section.get("protocol", str), table, beside)
        if task in (*tasks, None):
            references.append(reference)
    return references
