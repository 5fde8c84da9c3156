"""What an experiment leaves for reading: a CSV file, figures and a page of Markdown."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pcdm_ooc.machine.files import replace_text, written_aside
from pcdm_ooc.machine.resources import describe_hardware

REPORT, RESULTS = "report.md", "results.csv"
NOT_MEASURED = "simulated"


def literal(text: str) -> str:
    """A user's text, which Markdown will show as it is."""
    return re.sub(r"[!-,/:-@[-`{-~]", r"\\\g<0>", text if text.isprintable() else ascii(text))


class Report:
    def __init__(self, folder: Path, title: str) -> None:
        self._folder, self._parts, self._figures = folder, [f"# {title}"], list[str]()

    def text(self, paragraph: str) -> None:
        self._parts.append(paragraph)

    def table(self, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        lines = (header, ["---"] * len(header), *rows)
        self.text("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        path = self._folder / f"{name}.png"
        with written_aside(path) as aside:
            figure.savefig(aside, format="png", dpi=110)
        self._figures.append(str(path))
        self.text(f"![{caption}]({path.name})")

    def finish(self, records: Sequence[Mapping[str, object]], **findings: object) -> dict[str, Any]:
        """Write the files. Return what the command prints. NaN is written as an empty cell."""
        lines = io.StringIO()
        writer = csv.writer(lines, lineterminator="\n")
        writer.writerow(records[0])
        writer.writerows([v if v == v else "" for v in record.values()] for record in records)
        replace_text(self._folder / RESULTS, lines.getvalue())
        hardware = describe_hardware()
        self.text(f"Run on {literal(str(hardware['processor']))}. Every point is in {RESULTS}.")
        replace_text(self._folder / REPORT, "\n\n".join(self._parts) + "\n")
        files = {"report": str(self._folder / REPORT), "csv": str(self._folder / RESULTS)}
        return {**findings, **files, "figures": self._figures}
