"""The lists of labels in a multi-label LIBSVM file, as a yes-or-no target for each label."""

import re
import tempfile
from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.text import Lines, listed
from pcdm_ooc.storage.target_checks import require_few_targets

_PREFIX = "label_"
_LABEL = rb"(?:0|[1-9]\d{0,8})"
_START_OF_ROW = re.compile(
    rb"^[ \t]*(?:(%b(?:,%b)*)(?=[ \t\n#])|(?=\d+:))" % (_LABEL, _LABEL), re.MULTILINE
)


class Lists(NamedTuple):
    """The labels of some rows. A row may have none."""

    rows: np.ndarray
    labels: np.ndarray
    count: int  # type: ignore[assignment]
    """Of the rows."""

    @property
    def has_several(self) -> bool:
        """Whether any row has several."""
        return bool((np.diff(self.rows) == 0).any())


def without_lists(lines: Lines) -> tuple[Lines, Lists]:
    """Return the lines with a 0 in the place of each row's labels, and those labels."""
    lists: list[list[bytes]] = [
        found.split(b",") if found else [] for found in _START_OF_ROW.findall(lines.text)
    ]
    rows = np.repeat(np.arange(len(lists)), [len(labels) for labels in lists])
    labels = np.array([int(label) for labels in lists for label in labels], float)
    return lines._replace(text=_START_OF_ROW.sub(b"0 ", lines.text)), Lists(
        rows, labels, len(lists)
    )


def trained_labels(request: Request) -> list[float]:
    """Return the labels of the training data, if that was such a file."""
    like = request.like
    names = (like.target or "").split(",") if like and like.format == "libsvm" else []
    return [float(name.removeprefix(_PREFIX)) for name in names if name.startswith(_PREFIX)]


class LabelLists:
    """Gathers them on disk, since only the whole file tells which labels there are."""

    def __init__(self, request: Request) -> None:
        """It takes over the single labels that the request has been given so far."""
        self._request, self._labels, self._rows, self._pieces = request, np.empty(0), 0, 0
        self._lengths, self._may_fall = np.zeros(4, np.int64), False
        """How many rows have 0, 1, 2 or more labels, and whether any lists them out of order."""
        self._spill = request.stack.enter_context(tempfile.TemporaryFile(dir=request.scratch))  # noqa: SIM115
        for labels in request.targets.numbers("each of several labels"):
            self.add(Lists(np.arange(len(labels)), labels, len(labels)))
        request.targets.clear()

    def add(self, lists: Lists) -> None:
        if len(wrong := lists.labels[(lists.labels % 1 != 0) | (lists.labels < 0)]):
            raise InputError(
                f"{self._request.path} has rows with several labels, which must then all be whole "
                f"numbers from 0, unlike {wrong[0]:g}. Decimals take a point"
            )
        lengths = np.bincount(lists.rows, minlength=lists.count)
        self._lengths += np.bincount(lengths.clip(max=3), minlength=4)
        self._may_fall |= bool((np.diff(lists.labels)[np.diff(lists.rows) == 0] <= 0).any())
        self._labels = np.union1d(self._labels, lists.labels)
        require_few_targets(len(self._labels), False)
        np.save(self._spill, np.stack([self._rows + lists.rows, lists.labels]))
        self._rows, self._pieces = self._rows + lists.count, self._pieces + 1

    def finish(self) -> None:
        """Give the request a target of 1 or 0 for each row and label."""
        request = self._request
        known = np.array(trained_labels(request) or self._labels)
        none, one, two, more = self._lengths
        if self._may_fall and two > one and not (none or more or trained_labels(request)):
            raise InputError(
                f"{request.path} starts its lines with pairs such as 2,1, which could be labels or "
                "decimals: give decimals a point, or list each line's labels in rising order"
            )
        if len(known) < 2:
            raise InputError(
                f"{request.path} lists only the label {known[0]:g}. Decimals take a point"
            )
        if others := [f"{label:.0f}" for label in np.setdiff1d(self._labels, known)]:
            request.note(f"labels that the training data lacks are left out: {listed(others)}")
        request.targets.make_zeros(self._rows)
        request.more_targets.make_zeros(self._rows * (len(known) - 1))
        self._spill.seek(0)
        for _ in range(self._pieces):
            rows, labels = (pairs := np.load(self._spill))[:, np.isin(pairs[1], known)]
            rows, places = rows.astype(np.int64), known.searchsorted(labels)
            later = (rows * (len(known) - 1) + places - 1)[places > 0]
            for spill, cells in (request.targets, rows[places == 0]), (request.more_targets, later):
                spill.add_at(cells := np.unique(cells), np.ones(len(cells)))
        request.found_target = ",".join(f"{_PREFIX}{label:.0f}" for label in known)
        request.account.facts["target"] = f"yes or no for each of {len(known):,} labels"
