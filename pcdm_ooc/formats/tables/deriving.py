"""Work out a table's derived columns from the flags, and from its values but never its targets."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, cast

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import USUAL_KNOTS, ColumnNames
from pcdm_ooc.formats.derivations import (
    CROSS,
    DATES,
    ENTRY,
    EXPOSURE,
    GROUP,
    SPLINE,
    STRATA,
    TIME,
    Derivation,
)
from pcdm_ooc.formats.reading import Request, find, names_in
from pcdm_ooc.formats.tables import dates
from pcdm_ooc.formats.tables.derived import DerivedBatch, DerivedSheet
from pcdm_ooc.formats.tables.sheet import NUMBERS, UNKNOWN, WORDS, EmptyRows, Sheet
from pcdm_ooc.formats.tables.totals import with_foot_apart
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.quantities import flag
from pcdm_ooc.storage.quantiles import EvenSample

Reread = Callable[[], AbstractContextManager[Iterator[Sheet]]]
"""Opens the table's sheets once more."""
_MOST_SLOPES = 256


class _Planner:
    def __init__(self, request: Request, sheet: Sheet) -> None:
        self._request, self._sheet = request, sheet
        self.kinds = {sheet.names[k]: sheet.kinds[k] for k in sheet.used}
        self.rules: list[Derivation] = []

    def named(self, option: str, given: ColumnNames | None = None) -> list[str]:
        """Return the columns that a flag names, as the table spells them."""
        names, found = list(self.kinds), []
        for name in names_in(given or getattr(self._request.choices, option), names):
            if (place := find(name, names)) is not None:
                found.append(names[place])
            elif option != "categorical":  # it may be "auto", and is checked with the roles
                has = f"{self._sheet.path} has {listed(names)}"
                raise InputError(f"{flag(option)} names {shown(name)}, but {has}")
        return list(dict.fromkeys(found))

    def only(self, option: str) -> list[str]:
        if len(names := self.named(option)) > 1:
            raise InputError(f"{flag(option)} takes the name of one column")
        return names

    def all_or_none(self, names: Any) -> list[str]:
        """Return the training data's columns, if there are any and the table has them all."""
        return list(names) if names and self.kinds.keys() >= {*names} else []

    def add(self, rule: Derivation) -> None:
        if rule not in self.rules:
            self.rules.append(rule)
            self.kinds |= dict.fromkeys(rule.new_numbers, NUMBERS)
            self.kinds |= dict.fromkeys(rule.new_categories, WORDS)

    def holds_numbers(self, name: str) -> bool:
        return self.kinds[name] in (NUMBERS, UNKNOWN)

    def of_numbers(self, kind: str, name: str) -> Derivation:
        if not self.holds_numbers(name):
            raise InputError(
                f"{flag(kind)} needs numbers, but {shown(name)} holds {self.kinds[name]}"
            )
        return Derivation(kind, [name])

    def of_dates(self, kind: str, name: str) -> Derivation:
        sheet, given = self._sheet, self._request.choices.date_format
        words = sheet.sample[sheet.names.index(name)]
        return Derivation(
            kind, [], [name], date_format=given or dates.format_of(words, name, sheet.path)
        )

    def add_crosses(self) -> None:
        categorical, dated = self.named("categorical"), self.named("dates")
        for term in names_in(self._request.choices.cross, []):
            names = self.named("cross", parts_of_cross(term, list(self.kinds)))
            if len(names) < 2:
                raise InputError(f"--cross takes two columns or more, as in a:b, not {shown(term)}")
            if whole := [name for name in names if name in dated]:
                part = shown(f"{whole[0]}.month")
                raise InputError(f"--cross takes a part of a date, such as {part}, not all of it")
            numbers = [n for n in names if self.holds_numbers(n) and n not in categorical]
            self.add(Derivation(CROSS, numbers, [name for name in names if name not in numbers]))


def parts_of_cross(term: str, names: list[str]) -> list[str]:
    """Split a cross at its colons, apart from any within a column's name."""
    parts, rest = list[str](), term.split(":")
    while rest:
        lengths = (n for n in range(len(rest), 1, -1) if ":".join(rest[:n]) in names)
        length = next((n for n in lengths if parts or n < len(rest)), 1)
        parts, rest = [*parts, ":".join(rest[:length]).strip()], rest[length:]
    return parts


def derivations_for(request: Request, sheet: Sheet, reread: Reread) -> list[Derivation]:
    """Return the rules of any training data, or else those that the flags ask for."""
    choices, planner = request.choices, _Planner(request, sheet)
    times, dated = planner.only("time_folds"), planner.named("dates")
    if request.like:
        if choices.cross or choices.spline or choices.dates:
            raise InputError(
                "new rows get the derived columns of the training data: give no others"
            )
        known = request.known_encoding
        for rule in known.derivations if known else ():
            is_replaced = choices.exposure or choices.offset or rule.name not in planner.kinds
            if rule.kind == DATES and choices.date_format:
                planner.add(dataclasses.replace(rule, date_format=choices.date_format))
            elif not (rule.kind == EXPOSURE and is_replaced):
                planner.add(rule)
    else:
        for name in dated:
            planner.add(planner.of_dates(DATES, name))
        for name in planner.named("spline"):
            planner.rules.append(planner.of_numbers(SPLINE, name))
        planner.add_crosses()
        planner.rules = _completed(planner.rules, request, sheet, reread)
    for name in planner.only("exposure"):
        planner.add(planner.of_numbers(EXPOSURE, name))
    for name in planner.only("fold_ids"):
        planner.add(Derivation(GROUP, [], [name]))
    like = request.like
    if names := planner.named("strata") or planner.all_or_none(like and like.strata):
        planner.add(Derivation(STRATA, [], names))
    for name in planner.only("entry") or planner.all_or_none(like and like.entry and [like.entry]):
        planner.add(planner.of_numbers(ENTRY, name))
    for name in times:
        is_number = planner.holds_numbers(name) and name not in dated
        planner.add(Derivation(TIME, [name]) if is_number else planner.of_dates(TIME, name))
    return planner.rules


class _Knots:
    """Finds a spline's knots, at the quantiles of its column."""

    def __init__(self, rule: Derivation, count: int) -> None:
        self._rule, self._count, self._sample = rule, count, EvenSample()
        self.numbers, self.words = rule.numbers, rule.words

    def add(self, batch: DerivedBatch, sheet: DerivedSheet) -> None:
        self._sample.add(batch.numbers([sheet.places[self._rule.name]], None)[0])

    def rule(self) -> Derivation:
        knots = {*self._sample.cuts(self._count - 1).tolist(), float(self._sample.greatest)}
        if len(knots) < 2:
            raise InputError(
                f"--spline needs a column that varies, unlike {shown(self._rule.name)}"
            )
        return dataclasses.replace(self._rule, knots=sorted(knots))


class _Slopes:
    """Finds the levels of categories that are crossed with numbers."""

    def __init__(self, rule: Derivation) -> None:
        self._rule, self._levels = rule, set[str]()
        self.numbers, self.words = list[str](), rule.words

    def add(self, batch: DerivedBatch, sheet: DerivedSheet) -> None:
        self._levels.update(filter(None, batch.crossed_words(self._rule).words))
        if len(self._levels) > _MOST_SLOPES:
            raise InputError(
                f"--cross {shown(self._rule.name)} would give a slope to each of more levels than "
                f"the limit of {_MOST_SLOPES}: cross the numbers with a category that has fewer"
            )

    def rule(self) -> Derivation:
        if not self._levels:
            raise InputError(f"--cross {shown(self._rule.name)} finds no row with a level")
        return dataclasses.replace(self._rule, levels=sorted(self._levels))


def _completed(
    rules: list[Derivation], request: Request, first: Sheet, reread: Reread
) -> list[Derivation]:
    """Return the rules with their knots and levels, from one reading of the columns concerned."""
    knots, names = request.choices.knots or USUAL_KNOTS, [first.names[k] for k in first.used]
    finders = {
        place: _Knots(rule, knots) if rule.kind == SPLINE else _Slopes(rule)
        for place, rule in enumerate(rules)
        if rule.kind == SPLINE or (rule.numbers and rule.words)
    }
    if not finders:
        return rules
    with reread() as parts:
        for part in parts:
            sheet = DerivedSheet(part, [rule for rule in rules if rule.kind == DATES], names)
            numbers = sheet.places_of([n for each in finders.values() for n in each.numbers])
            words = sheet.places_of([n for each in finders.values() for n in each.words])
            batches = sheet.batches(numbers + words, numbers.copy, EmptyRows.NONE)
            for batch, is_foot in with_foot_apart(batches):
                for finder in () if is_foot else finders.values():
                    finder.add(cast(DerivedBatch, batch), sheet)
    return [finders[k].rule() if k in finders else rule for k, rule in enumerate(rules)]
