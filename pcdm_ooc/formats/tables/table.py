"""A table, in one sheet or in many parts, as a matrix."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import Choices
from pcdm_ooc.formats.derivations import ENTRY, FOLD_KINDS, STRATA, Derivation, uncrossed
from pcdm_ooc.formats.encoding import DROP_ROWS, ERROR, MEAN
from pcdm_ooc.formats.reading import ColumnWriter, FileMatrix, Request, Show
from pcdm_ooc.formats.row_names import SpilledNames
from pcdm_ooc.formats.tables.columns import TableColumns
from pcdm_ooc.formats.tables.decimals import FOR_TARGET_GAPS
from pcdm_ooc.formats.tables.derived import DerivedSheet
from pcdm_ooc.formats.tables.deriving import Reread, derivations_for
from pcdm_ooc.formats.tables.encoder import Chunk, Encoder, Settled
from pcdm_ooc.formats.tables.gathered import Gathered, Survey
from pcdm_ooc.formats.tables.roles import Roles, choose_roles, guessed_row_names
from pcdm_ooc.formats.tables.sheet import NUMBERS, UNKNOWN, WORDS, EmptyRows, RowBatch, Sheet
from pcdm_ooc.formats.tables.target_column import TargetColumn, holds_answers, read_answers
from pcdm_ooc.formats.tables.totals import ColumnSums, with_foot_apart
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.storage.cells import Cells

_MOST_COLUMNS_APART = 1024  # a wider table has too few rows of a column in each chunk
_MOST_NAMED = 5
_BYTES_A_COLUMN = 256  # of the budget: each thread has cursors for all the hashed ones
_TABLE_FLAGS = (
    *("categorical", "hash", "drop", "missing", "missing_targets", "na_values", "carry"),
    *("sample_weights", "offset", "exposure", "fold_ids", "time_folds", "strata", "entry"),
    *("cross", "spline", "knots", "dates", "date_format"),
)


class _Coming(NamedTuple):
    """A batch that has been read, with what is known of its sheet."""

    batch: RowBatch
    roles: Roles
    totals: ColumnSums
    fraction_read: float
    """Of all the files."""
    is_foot: bool
    """Whether its rows are the sheet's last, and are named as totals."""


class _TableReader:
    def __init__(self, request: Request, sheets: Iterator[Sheet], reread: Reread) -> None:
        choices, known, first = request.choices, request.known_encoding, next(sheets)
        choices.require_only(request.path, "a table", *_TABLE_FLAGS, "header")
        if first.is_typed:
            choices.require_only(request.path, "not text", *_TABLE_FLAGS)
            if choices.na_values is not None:
                request.note("--na-values is only for text and workbooks, here and in new rows")
        known = known if known and known.alleles is None else None
        self._width, rules = len(first.names), derivations_for(request, first, reread)
        if rules:
            first, sheets = _with_derived(request, first, sheets, rules)
        self._request, self._first, self._later = request, first, sheets
        self._missing = choices.missing or (known.missing if known else ERROR)
        if request.is_transposed and (
            known
            or dataclasses.replace(choices, header=None, encoding=None, na_values=None) != Choices()
        ):
            raise InputError("--transpose is for a table of plain numbers, with no gaps or levels")
        self._roles = roles = choose_roles(request, first, known, self._missing, rules)
        self._encoder = Encoder(request, first, roles, known, self._missing, rules)
        self._own_numbers = sum(k < self._width for k in roles.numbers)
        """How many of the numbers, from the first, are not derived."""
        self._has_answers = bool(roles.more_targets) and any(
            holds_answers(first.sample[k]) for k in roles.target + roles.more_targets
        )
        """Whether several targets are all words for yes and no."""
        self._targets = [
            TargetColumn(request, first, k) for k in roles.target * (not self._has_answers)
        ]
        request.targets.may_be_codes &= not roles.more_targets
        self._first_names = guessed_row_names(request, first, roles)
        self._gathered: Gathered | None = None
        self._show: Show = lambda _: None
        self._left_out, self._rows_in_files = list[np.ndarray](), 0
        self.matrix = FileMatrix(
            request.path, first.format, 0, 0, self._cells(), is_lined_up=bool(known)
        )
        self.matrix.fold_column = next((r.name for r in rules if r.kind in FOLD_KINDS), None)
        sources: dict[str, Any] = {rule.kind: rule.sources for rule in rules}
        self.matrix.strata, self.matrix.entry = sources.get(STRATA), sources.get(ENTRY, [None])[0]
        if roles.carried:
            from pcdm_ooc.formats.tables.carried import Carried  # pyarrow is slow to import

            if max(roles.carried) >= self._width:
                raise InputError("--carry takes the table's own columns, not derived ones")
            self.matrix.carried = Carried(request, [first.names[k] for k in roles.carried])
        self._settle()
        has_room = _BYTES_A_COLUMN * (self.matrix.cols or 0) <= max(request.spare_bytes, 1 << 24)
        if len(roles.numbers) <= _MOST_COLUMNS_APART and has_room and not roles.vectors:
            self.matrix.by_columns = self._by_columns
        self._spilled, self._gap_bits = None, None
        if self._missing == MEAN:
            self.matrix.gaps = request.scratch / "gaps"
            self._gap_bits = request.stack.enter_context(open(self.matrix.gaps, "wb"))  # noqa: SIM115
        if roles.row_names:
            spill = request.stack.enter_context(open(request.scratch / "row names", "w+"))  # noqa: SIM115
            self.matrix.row_names = self._spilled = SpilledNames(spill)

    def _settle(self) -> Settled:
        matrix, settled = self.matrix, self._encoder.settled()
        matrix.encoding, matrix.cols = settled.encoding, settled.encoding.cols
        matrix.add_rows(0)  # which checks its sides
        is_named = self._first.has_names or bool(self._roles.categorical)
        matrix.names = settled.encoding.names() if is_named and matrix.cols else None
        return settled

    def _roles_in(self, part: Sheet) -> Roles:
        """Of a later part, which must agree with the first."""
        first = self._first
        ours, theirs = ([compared.names[k] for k in compared.used] for compared in (first, part))
        refusal = f"{part.path} does not agree with {first.path}"
        if ours == theirs or (not part.has_names and len(ours) == len(theirs)):
            places = dict(zip(first.used, part.used, strict=True))
        elif sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
            places = {k: part.names.index(first.names[k]) for k in first.used}
        elif not (first.has_names and part.has_names) or set(ours) == set(theirs):
            heading = ", and a heading" * (part.has_names and not first.has_names)
            raise InputError(
                f"{refusal}: it has {len(theirs):,} columns{heading}, not {len(ours):,}"
            )
        else:
            lacks, adds = [n for n in ours if n not in theirs], [n for n in theirs if n not in ours]
            causes = [
                f"it {verb} {listed(names)}"
                for verb, names in (("lacks", lacks), ("adds", adds))
                if names
            ]
            raise InputError(f"{refusal}: {', and '.join(causes)}")
        roles = self._roles
        for k in [*roles.target, *roles.side_numbers, *roles.numbers, *roles.vectors]:
            kinds = part.kinds[places[k]], first.kinds[k]
            is_guessed = not (part.is_typed and first.is_typed) and {*kinds} <= {NUMBERS, WORDS}
            are_labels = k in roles.target and kinds == (NUMBERS, WORDS)
            if kinds[0] != kinds[1] and UNKNOWN not in kinds and not (is_guessed or are_labels):
                cause = f"its column {shown(first.names[k])} holds {kinds[0]}, not {kinds[1]}"
                raise InputError(f"{refusal}: {cause}")
        return roles.renumbered(places)

    def _empty_rows(self) -> EmptyRows:
        """Tell which rows of empty cells are kept, to pair with predictions or with targets."""
        is_predicted = self._request.targets.allows_gaps
        if self._missing == ERROR:
            return EmptyRows.INNER if is_predicted else EmptyRows.NONE
        needs_values = bool(self._roles.target or self._roles.side_numbers) and not is_predicted
        return EmptyRows.NONE if needs_values and self._missing != DROP_ROWS else EmptyRows.ALL

    def _batches(self) -> Iterator[_Coming]:
        later = ((part, self._roles_in(part)) for part in self._later)
        for sheet, roles in itertools.chain([(self._first, self._roles)], later):
            numeric = [*roles.side_numbers, *roles.numbers]
            wanted = [*roles.target, *numeric, *roles.vectors, *roles.categorical, *roles.carried]
            wanted += roles.row_names if self._spilled or not sheet.is_typed else []
            wanted = list(dict.fromkeys(wanted))

            def as_numbers(numeric: list[int] = numeric, roles: Roles = roles) -> list[int]:
                if self._has_answers:
                    return [k for k in numeric if k not in roles.more_targets]
                return numeric + roles.target * all(
                    column.holds_numbers for column in self._targets
                )

            totals = ColumnSums(
                self._request, sheet, roles.numbers[: self._own_numbers] + roles.target
            )
            batches = sheet.batches(wanted, as_numbers, self._empty_rows())
            for batch, is_foot in with_foot_apart(batches):
                yield _Coming(batch, roles, totals, sheet.fraction_read, is_foot)

    def _chunks(self) -> Iterator[Chunk]:
        """Each batch is encoded while the next is read. A fault in that one must wait its turn."""
        batches, matrix = self._batches(), self.matrix
        coming: _Coming | InputError | None = next(batches, None)

        def read_on() -> None:
            nonlocal coming
            try:
                coming = next(batches, None)
            except InputError as fault:
                coming = fault

        while coming:
            if isinstance(coming, InputError):
                raise coming
            whole, roles, totals, matrix.fraction_read, is_foot = coming
            whole = totals.data_among(whole) if is_foot else whole
            if matrix.carried and whole.count:
                matrix.carried.add([whole.cells(k) for k in roles.carried])
            batch = self._complete_rows(whole, roles) if whole.count else whole
            totals.lacks_rows |= batch.count < whole.count
            if batch.count:
                matrix.add_rows(batch.count)
                targets = self._add_first_targets(batch, roles)
                weights = self._add_row_facts(batch, roles)
                chunk = self._encoder.chunk(batch, roles, weights, read_on)
                totals.add(batch, chunk.numbers[: self._own_numbers], targets)
                if self._gap_bits:
                    bits = np.packbits(np.isnan(chunk.numbers), axis=0, bitorder="little")
                    self._gap_bits.write(bits.T.tobytes())
                yield chunk
            else:
                read_on()
            # Each sheet has roles of its own.
            if coming is None or (not isinstance(coming, InputError) and coming.roles is not roles):
                whole.decimals.require_settled()
                totals.require_none_unlabelled()
            self._show(matrix.fraction_read)
        self._finish()

    def _complete_rows(self, batch: RowBatch, roles: Roles) -> RowBatch:
        first, self._rows_in_files = self._rows_in_files, self._rows_in_files + batch.count
        for k in roles.row_names if self._spilled else []:
            assert self._spilled
            words = batch.words(k)
            self._spilled.add(names := [words.words[code] for code in words.codes.tolist()])
            later = names[max(len(self._first_names) - first, 0) :] if self._first_names else []
            if not self._first_names.isdisjoint(later):
                row = (
                    len(names)
                    - 1
                    - next(n for n, name in enumerate(later[::-1]) if name in self._first_names)
                )
                raise InputError(
                    f"{batch.where(row, k)}: {shown(names[row])} comes again, so the column does "
                    "not name the rows. Give its name to --categorical, or to --drop"
                )
        needs_features = self._missing == DROP_ROWS
        if not (needs_features or self._request.choices.missing_targets == DROP_ROWS):
            return batch
        # A prediction needs neither a target nor a weight.
        is_predicted = self._request.targets.allows_gaps
        numeric = roles.offset if is_predicted else roles.side_numbers
        numeric, has_gap = numeric + roles.numbers * needs_features, np.zeros(batch.count, bool)
        if needs_features:
            has_gap = self._encoder.lack_levels(batch, roles)
            for k, length in zip(roles.vectors, self._encoder.vectors.values(), strict=True):
                has_gap |= batch.vectors(k, length)[1]
        answers = (roles.target + roles.more_targets) * (self._has_answers and not is_predicted)
        for columns in filter(None, [answers, [k for k in numeric if k not in answers]]):
            has_gap |= np.isnan(self._numbers(batch, columns, None, columns is answers)).any(axis=0)
        for column, k in () if is_predicted else zip(self._targets, roles.target, strict=False):
            has_gap |= column.gaps(batch, k)
        if not has_gap.any():
            return batch
        self._left_out.append(first + np.flatnonzero(has_gap))
        return batch.take(np.flatnonzero(~has_gap))

    def _numbers(
        self, batch: RowBatch, columns: list[int], advice: str | None, are_targets: bool
    ) -> np.ndarray:
        if are_targets and self._has_answers:
            return np.array([read_answers(batch, k, advice) for k in columns])
        return batch.numbers(columns, advice)

    def _add_first_targets(self, batch: RowBatch, roles: Roles) -> list[np.ndarray | None]:
        if not self._has_answers:
            return [each.add(batch, k) for each, k in zip(self._targets, roles.target, strict=True)]
        spill = self._request.targets
        spill.add(
            read_answers(batch, roles.target[0], None if spill.allows_gaps else FOR_TARGET_GAPS)
        )
        return [None]

    def _add_row_facts(self, batch: RowBatch, roles: Roles) -> np.ndarray:
        """Keep the rows' facts, apart from their first targets, and return their weights."""
        request, weights = self._request, np.ones(batch.count)
        for spill, columns in (
            (request.more_targets, roles.more_targets),
            (request.events, roles.events),
            (request.strata, roles.strata),
            (request.entries, roles.entries),
            (request.sample_weights, roles.sample_weights),
            (request.offsets, roles.offset),
            (request.fold_keys, roles.fold_keys),
        ):
            if columns:
                advice = None if spill.allows_gaps else FOR_TARGET_GAPS
                table = self._numbers(batch, columns, advice, spill is request.more_targets)
                spill.add(values := table.T.ravel())
                weights = values if spill is request.sample_weights else weights
        if (is_negative := weights < 0).any():
            where = batch.where(int(is_negative.argmax()), roles.sample_weights[0])
            raise InputError(f"{where}: a weight must not be negative")
        return weights

    def _needed_facts(self) -> str:
        roles = self._roles
        columns = [*roles.target, *roles.side_numbers]
        return " or ".join(shown(self._first.names[k]) for k in columns[:_MOST_NAMED])

    def _finish(self) -> None:
        request, facts = self._request, self._request.account.facts
        for column in self._targets:
            column.finish()
        if self._gap_bits:
            self._gap_bits.truncate(None if self._encoder.gaps.any() else 0)
            self._gap_bits.flush()
        if self._left_out:
            self.matrix.left_out = np.concatenate(self._left_out)
            facts["rows_left_out"] = count = len(self.matrix.left_out)
            what = "value" if self._missing == DROP_ROWS else self._needed_facts()
            if not self.matrix.rows:
                raise InputError(f"{request.path}: every row has a missing {what}, so none is left")
            rows = f"{count:,} of its {self._rows_in_files:,} rows"
            request.note(f"{rows} have a missing {what}, and are left out")
        if (treatments := self._encoder.treatments())[len(self._roles.row_names) :]:
            facts["columns"] = treatments
        if unseen := self._encoder.note_levels():
            facts["unseen_levels"] = unseen

    def _cells(self) -> Iterator[Cells]:
        if self._encoder.needs_all_rows and not self._gathered:
            self._gathered = Gathered(self._request, self._chunks(), None)
        settled, first_row = self._settle(), 0
        for chunk in self._gathered or self._chunks():
            yield settled.cells(chunk, first_row)
            first_row += chunk.rows
        self._settle()

    def _by_columns(self, show: Show) -> ColumnWriter | None:
        encoder, buckets = self._encoder, self._encoder.settled().encoding.hash
        survey, self._show = Survey(len(encoder.gaps), self._missing == MEAN, buckets), show
        self._gathered = Gathered(self._request, self._chunks(), survey)
        settled = self._settle()
        if self._missing == MEAN and not settled.fills[encoder.gaps > 0].all():
            return None  # the survey has counted each missing value as a nonzero
        counts = encoder.gaps, encoder.level_counts(), self.matrix.rows
        return TableColumns(self._request, self._gathered, survey, settled, *counts)


def _with_derived(
    request: Request, first: Sheet, later: Iterator[Sheet], rules: list[Derivation]
) -> tuple[Any, Iterator[Any]]:
    """Return the sheets with their derived columns. A word such as NA stays a trained level."""
    names, known, trained = [first.names[k] for k in first.used], request.known_encoding, set[str]()
    for rule in rules if known and request.choices.na_values is None else ():
        levels = rule.levels or (known.levels if known else {}).get(rule.name, [])
        trained.update(*map(uncrossed, filter(None, levels)))
    sheets = (DerivedSheet(s, rules, names, trained) for s in itertools.chain([first], later))
    return next(sheets), sheets


def read(request: Request, sheets: Iterator[Sheet], reread: Reread) -> FileMatrix:
    return _TableReader(request, sheets, reread).matrix
