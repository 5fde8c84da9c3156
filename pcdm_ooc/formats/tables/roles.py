"""What each column of a table is for."""

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Self

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import AUTO, ColumnNames
from pcdm_ooc.formats.derivations import (
    CROSS,
    ENTRY,
    EXPOSURE,
    FOLD_KINDS,
    STRATA,
    TIME,
    Derivation,
)
from pcdm_ooc.formats.encoding import ERROR, Encoding
from pcdm_ooc.formats.reading import Request, find, names_in
from pcdm_ooc.formats.row_names import is_count
from pcdm_ooc.formats.tables.decimals import FOR_GAPS
from pcdm_ooc.formats.tables.sheet import NUMBERS, UNKNOWN, VECTORS, WORDS, Sheet
from pcdm_ooc.formats.tables.text_layout import could_name_rows, is_numeric, is_text
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.quantities import flag

_LEAST_ROWS_OF_A_COUNT, _LEAST_ROWS_OF_NAMES = 5, 20
ENCODED = "categorical", "vectors", "dropped", "sample_weights", "offset"
"""The roles that new rows must be given again, by name."""
_IDENTIFIER = re.compile(r"(.*[ _.])?id|index|unnamed: \d+", re.IGNORECASE)


@dataclasses.dataclass
class Roles:
    """Each lists the places of its columns."""

    row_names: list[int] = dataclasses.field(default_factory=list)
    target: list[int] = dataclasses.field(default_factory=list)
    more_targets: list[int] = dataclasses.field(default_factory=list)
    events: list[int] = dataclasses.field(default_factory=list)
    strata: list[int] = dataclasses.field(default_factory=list)
    entries: list[int] = dataclasses.field(default_factory=list)
    sample_weights: list[int] = dataclasses.field(default_factory=list)
    offset: list[int] = dataclasses.field(default_factory=list)
    fold_keys: list[int] = dataclasses.field(default_factory=list)
    numbers: list[int] = dataclasses.field(default_factory=list)
    vectors: list[int] = dataclasses.field(default_factory=list)
    categorical: list[int] = dataclasses.field(default_factory=list)
    dropped: list[int] = dataclasses.field(default_factory=list)
    carried: list[int] = dataclasses.field(default_factory=list)
    """These may have another role too."""

    def renumbered(self, places: dict[int, int]) -> Self:
        """For a part whose columns are in another order."""
        return type(self)(
            **{role: [places[k] for k in columns] for role, columns in vars(self).items()}
        )

    @property
    def outcomes(self) -> list[int]:
        return [*self.target, *self.more_targets, *self.events]

    @property
    def side_numbers(self) -> list[int]:
        return [
            *self.more_targets,
            *self.events,
            *self.strata,
            *self.entries,
            *self.sample_weights,
            *self.offset,
            *self.fold_keys,
        ]


class _Chooser:
    def __init__(
        self, request: Request, sheet: Sheet, known: Encoding | None, rules: Sequence[Derivation]
    ) -> None:
        self._rules = rules
        self._request, self._sheet, self._known, self.roles = request, sheet, known, Roles()
        self._free = [k for k in sheet.used if k not in sheet.index]
        self._wants_auto = False

    def _names(self, columns: list[int]) -> list[str]:
        return [self._sheet.names[k] for k in columns]

    def _take(self, columns: list[int]) -> list[int]:
        taken = set(columns)
        self._free = [k for k in self._free if k not in taken]
        return columns

    def _named(self, option: str, given: ColumnNames | None) -> list[int]:
        """Those that a flag names, which must have no other role yet."""
        sheet, found = self._sheet, list[int]()
        names = self._names(sheet.used)
        for name in names_in(given, names):
            if option == "categorical" and name == AUTO and AUTO not in names:
                self._wants_auto = True
            elif (place := find(name, names)) is None:
                raise InputError(
                    f"{flag(option)} names {shown(name)}, but {sheet.path} has {listed(names)}"
                )
            elif option != "carry" and sheet.used[place] not in (*self._free, *sheet.index):
                raise InputError(f"{flag(option)} names {shown(name)}, which has another role")
            else:
                found.append(sheet.used[place])
        return list(dict.fromkeys(found)) if option == "carry" else sorted(set(found))

    def _usual(self, names: list[str | None]) -> list[int]:
        """Those that the training data had, if they are here."""
        return [k for k in self._free if self._sheet.names[k] in names]

    def choose_outcomes(self) -> None:
        if not self._request.is_for_targets:
            self._choose_targets()
        place = self._request.take_event(self._names(self._free))
        self.roles.events = self._take([] if place is None else [self._free[place]])

    def choose(self) -> None:
        request, roles, known = self._request, self.roles, self._known or Encoding()
        choices = request.choices
        self.choose_outcomes()
        roles.carried = self._named("carry", choices.carry)
        self._require_no_target_as_source()
        roles.fold_keys = self._take(self._made_by(*FOLD_KINDS))
        roles.strata, roles.entries = (self._take(self._made_by(kind)) for kind in (STRATA, ENTRY))
        for option in ("sample_weights", "offset"):
            named = self._named(option, getattr(choices, option))
            if len(named) > 1:
                raise InputError(f"{flag(option)} takes the name of one column")
            named = named or self._made_by(EXPOSURE) * (option == "offset")
            setattr(roles, option, self._take(named or self._usual([getattr(known, option)])))
        roles.dropped = self._take(
            sorted({*self._named("drop", choices.drop), *self._usual([*known.dropped])})
        )
        named = [] if self._known else self._named("categorical", choices.categorical)
        made = self._usual([name for rule in self._rules for name in rule.new_categories])
        roles.dropped += self._take([k for k in self._replaced() if k not in named + roles.dropped])
        if self._known:
            self._choose_as_known(self._known)
            return
        roles.categorical = self._take(sorted({*named, *made}))
        self._choose_row_names()
        if request.is_for_targets and len(self._free) == 1:
            roles.target = self._take(self._free)
        self._leave_out_strangers(request.known_names if self._sheet.has_names else None)
        self._choose_by_kind()

    def _made_by(self, *kinds: str) -> list[int]:
        return self._usual([n for r in self._rules if r.kind in kinds for n in r.new_columns])

    def _replaced(self) -> list[int]:
        """Return the columns that give way to those made from them.

        A column that is crossed stays, and so does a number that tells the time.
        """
        known = self._known.sources if self._known else self._request.known_names or ()
        stay = [r for r in self._rules if r.kind == CROSS or (r.kind == TIME and r.numbers)]
        names = {name for rule in self._rules if rule not in stay for name in rule.sources}
        names -= {*known}
        return [k for k in (*self._free, *self._sheet.index) if self._sheet.names[k] in names]

    def _require_no_target_as_source(self) -> None:
        outcomes = self._names(self.roles.outcomes)
        for rule in self._rules:
            if used := [name for name in rule.sources if name in outcomes]:
                raise InputError(
                    f"{shown(used[0])} is what the model predicts, so no feature, offset or fold "
                    "can be made from it"
                )

    def _choose_targets(self) -> None:
        request, free, names = self._request, self._free, self._names(self._free)
        usual = [] if request.target else self._usual([request.usual_target])
        is_blank = bool(usual) and not any(self._sheet.sample[usual[0]])
        if is_blank and not request.targets.allows_gaps:  # it awaits the predictions
            self._take(usual)
            return
        numbers = [str(k + 1) for k in range(len(names))]
        is_by_number = request.target in numbers and not os.path.exists(request.target or "")
        if is_by_number and not any(map(str.isdigit, names)):
            place: int | None = int(request.target or 0) - 1
            request.target, request.found_target = None, names[place or 0]
        else:
            place = request.take_target(names)
        self.roles.target = self._take([] if place is None else [free[place]])
        self.roles.more_targets = self._take([free[position] for position in request.more_places])

    def _choose_row_names(self) -> None:
        request, sheet, roles, free = self._request, self._sheet, self.roles, self._free
        if index := [k for k in sheet.index if k not in (*roles.categorical, *roles.dropped)]:
            roles.row_names, roles.dropped = index[:1], roles.dropped + index[1:]
            return
        first, name = sheet.sample[sheet.used[0]], sheet.names[sheet.used[0]]
        is_for_labels = request.is_for_targets and is_text(sheet.sample[sheet.used[-1]])
        is_known = sheet.has_names and name in (request.known_names or ())
        is_known |= bool(self._known and name in self._known.sources)
        may_be_levels = self._wants_auto and len(first) < _LEAST_ROWS_OF_NAMES
        if (
            free[:1] == sheet.used[:1]
            and len(free) + len(roles.categorical) > 1
            and not (is_known or may_be_levels)
            and sheet.kinds[free[0]] != VECTORS
            and (could_name_rows(first) or (is_for_labels and is_count(first)))
        ):
            roles.row_names = self._take(free[:1])

    def _leave_out_strangers(self, known: list[str] | None) -> None:
        names = set(known or [])
        if names and names < set(self._names(self._free)):
            unused = self._take([k for k in self._free if self._sheet.names[k] not in names])
            lacked = listed(self._names(unused))
            self._request.note(f"columns that the training data lacks are left out: {lacked}")

    def _choose_as_known(self, known: Encoding) -> None:
        roles, sheet = self.roles, self._sheet
        self._free += [k for k in sheet.index if sheet.names[k] in known.sources]
        roles.categorical = self._usual([*known.levels])
        self._choose_row_names()
        self._leave_out_strangers(known.sources)
        places = dict(zip(self._names(self._free), self._free, strict=True))
        if absent := [name for name in known.sources if name not in places]:
            raise InputError(f"{sheet.path} lacks columns of the training data: {listed(absent)}")
        roles.numbers, roles.vectors, roles.categorical = (
            [places[name] for name in names]
            for names in (known.numbers, known.vectors, known.levels)
        )
        for k in roles.vectors:
            if sheet.kinds[k] != VECTORS:
                raise InputError(f"{sheet.path}: column {shown(sheet.names[k])} must hold vectors")

    def _choose_by_kind(self) -> None:
        sheet, roles, kinds = self._sheet, self.roles, self._sheet.kinds
        words = [k for k in self._free if kinds[k] == WORDS]
        if self._wants_auto:
            roles.categorical = sorted(roles.categorical + self._take(words))
        elif words and sheet.is_typed:  # in text, the first word is refused by its line
            raise InputError(
                f"{sheet.path} has words in {listed(self._names(words))}. For a column for each "
                "level, give --categorical auto, or their names; or leave them out with --drop"
            )
        roles.vectors = self._take([k for k in self._free if kinds[k] == VECTORS])
        for k in self._free:
            if kinds[k] not in (NUMBERS, WORDS, UNKNOWN):
                raise InputError(
                    f"{sheet.path}: column {shown(sheet.names[k])} holds {kinds[k]}, which is "
                    "neither numbers nor words: give its name to --drop, or to --categorical"
                )
        roles.numbers = self._free


def outcome_columns(request: Request, sheet: Sheet) -> list[int]:
    """Return the places of the targets and the events. The request no longer asks for them."""
    (chooser := _Chooser(request, sheet, None, ())).choose_outcomes()
    return chooser.roles.outcomes


def guessed_row_names(request: Request, sheet: Sheet, roles: Roles) -> set[str]:
    """Return the first rows' names, if --categorical auto would take them had one recurred."""
    given = request.choices.categorical or ()
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
    if AUTO not in names or request.like or not roles.row_names or sheet.index:
        return set()
    return set(sheet.sample[roles.row_names[0]])


def choose_roles(
    request: Request,
    sheet: Sheet,
    known: Encoding | None,
    missing: str,
    rules: Sequence[Derivation],
) -> Roles:
    """And tell the user of any that may surprise."""
    (chooser := _Chooser(request, sheet, known, rules)).choose()
    roles, names = chooser.roles, sheet.names
    request.account.facts["row_names"] = (
        "".join(f"column {k + 1}" for k in roles.row_names) or "none"
    )
    for k in [] if request.is_for_targets else roles.row_names:
        which = f"column {shown(names[k])}" if k != sheet.used[0] else "the first column"
        request.note(f"{which} is left out as the rows' names, such as {shown(sheet.sample[k][0])}")
    for k in [] if request.known_names else roles.numbers:
        column = sheet.sample[k]
        is_counting = len(column) >= _LEAST_ROWS_OF_A_COUNT and is_count(column)
        is_identifier = _IDENTIFIER.fullmatch(names[k]) and len(set(column)) == len(column)
        if (is_counting or is_identifier) and is_numeric(column[0]):
            request.note(
                f"column {shown(names[k])} is a feature, but seems only to number the rows"
            )
    needed = roles.numbers if request.targets.allows_gaps else roles.target + roles.numbers
    for k in needed if missing == ERROR and not sheet.is_typed else []:
        if len(sheet.sample[k]) > 1 and not any(sheet.sample[k]):
            sheet.require_values([k])
            raise InputError(
                f"{sheet.path}: column {shown(names[k])} is empty in all of the first "
                f"{len(sheet.sample[k]):,} rows. Fill it in, or remove it. {FOR_GAPS}"
            )
    is_by_name = missing != ERROR or any(getattr(roles, role) for role in ENCODED)
    counts = Counter(names[k] for k in sheet.used if is_by_name and k not in roles.row_names)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"{sheet.path} has more than one column named {listed(twice)}")
    if request.choices.hash and not (roles.categorical or known):
        raise InputError("--hash needs columns to hash: give --categorical too")
    return roles
