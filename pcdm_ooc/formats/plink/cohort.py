"""Which people become rows, with their targets and covariates."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.derivations import crossed
from pcdm_ooc.formats.plink.covariates import Covariates, encoded, read_columns
from pcdm_ooc.formats.plink.listings import People
from pcdm_ooc.formats.plink.record import Record
from pcdm_ooc.formats.plink.traits import SEX, Traits, are_listed, file_and_names, read_traits
from pcdm_ooc.formats.reading import Request, find, names_in
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.storage.survival import stratum_number

_LONGEST_HEADING = 100


class Cohort(NamedTuple):
    kept: np.ndarray
    """Their places in the .fam."""
    covariates: Covariates
    sources: list[str]
    """The columns of the user's file that the covariates came from."""
    strata: list[str] | None
    entry: str | None
    zero_is_missing: list[bool]
    """As a `Record` keeps it."""


class _Phenotypes(NamedTuple):
    traits: Traits
    values: list[np.ndarray]
    """A line for each trait, with NaN for a missing value. Any word has the value 0."""
    words: list[str] | None
    zero_is_missing: list[bool]


def takes_fam_phenotype(request: Request) -> bool:
    """Return whether the .fam has the target, which it has not if the model predicts another."""
    like = request.like
    is_another = like and (
        like.target or like.has_target_file or (like.event and not request.event)
    )
    return request.target is None and not is_another


def _parsed(request: Request, traits: Traits, record: Record) -> _Phenotypes:
    """As in PLINK, 0 is missing among controls and cases, which are 1 and 2.

    For new people, the training data tells whether a phenotype is of that kind.
    """
    count = len(traits.names)
    if count == 1 and (words := traits.words(0, request.known_labels)):
        return _Phenotypes(traits, [np.where(list(map(bool, words)), 0.0, np.nan)], words, [])
    columns, verdicts = [traits.numbers(place) for place in range(count)], list[bool]()
    for place, values in enumerate(columns):
        found = set(np.unique(values[~np.isnan(values)]).tolist())
        if len(record.zero_is_missing) == count:
            verdicts.append(record.zero_is_missing[place])
        else:
            verdicts.append(2 in found and found <= {0, 1, 2} and request.event is None)
        if found == {0} and traits.source.suffix == ".fam":  # which some programs write for none
            values[:] = np.nan
        elif verdicts[-1] and 0 in found:
            name = traits.source.name
            request.note(f"in {name}, 0 is taken as missing, and 1 and 2 as controls and cases")
            values[values == 0] = np.nan
    return _Phenotypes(traits, columns, None, verdicts)


def _phenotypes(request: Request, people: People, record: Record) -> _Phenotypes | None:
    if takes_fam_phenotype(request):
        found = _parsed(request, Traits(people.source, ["phenotype"], [people.phenotypes]), record)
        return None if np.isnan(found.values).all() else found
    if request.target is None:
        return None
    usual = request.usual_target.split(",") if request.usual_target else None
    traits = read_traits(request.target, people, request.text_encoding, usual, unwanted=[SEX])
    if len(traits.names) > 1 and not file_and_names(request.target)[1] and traits.names != usual:
        raise InputError(
            f"{traits.source} has the phenotypes {listed(traits.names)}: choose one, as in "
            f"--target {traits.source}:{traits.names[0]}"
        )
    request.target, request.found_target = None, ",".join(traits.names)
    return _parsed(request, traits, record)


def _events(request: Request, people: People) -> Traits | None:
    if request.event is None:
        return None
    usual = [request.usual_event or ""]
    traits = read_traits(request.event, people, request.text_encoding, usual, unwanted=[SEX])
    if len(traits.names) > 1:
        raise InputError(f"--event takes one of {listed(traits.names)}, as in {traits.source}:NAME")
    request.event, request.found_event = None, traits.names[0]
    return traits


def _survival(request: Request, people: People, option: str) -> Traits | None:
    """Return the columns of --strata or --entry."""
    if (given := getattr(request.choices, option)) is None:
        return None
    like = request.like
    usual = like and (like.strata if option == "strata" else [like.entry or ""])
    given = given if isinstance(given, str) else ",".join(given)
    traits = read_traits(given, people, request.text_encoding, usual or None)
    is_named = option == "strata" and (file_and_names(given)[1] or traits.names == usual)
    if len(traits.names) > 1 and not is_named:
        choice = f"one of {listed(traits.names)}, as in {traits.source}:NAME"
        raise InputError(f"--{option} takes {choice}")
    return traits


def _strata(traits: Traits) -> np.ndarray:
    rows = zip(*map(traits.levels, range(len(traits.names))), strict=True)
    levels = [(crossed(row) if row[1:] else str(row[0])) * all(row) for row in rows]
    numbers = {level: stratum_number(level) if level else np.nan for level in set(levels)}
    return np.array(list(map(numbers.get, levels)))


def _covariates(
    request: Request, people: People, outcomes: list[Traits], record: Record
) -> Traits | None:
    """A column that is to be predicted is no covariate, though it be in the same file."""
    known, given = request.known_encoding, request.choices.covariates
    usual = record.covariates or known.numbers if known and known.alleles is not None else None
    if usual == [] or not (given or usual):
        if given:
            request.note("the training data has no covariates, so these are left out")
        return None
    traits = None
    if given:
        path = file_and_names(given)[0].resolve()
        taken = [name for t in outcomes if t.source.resolve() == path for name in t.names]
        traits = read_traits(given, people, request.text_encoding, usual, unwanted=taken)
        if not usual and (both := [name for name in traits.names if name in taken]):
            raise InputError(f"{listed(both)} of {traits.source} cannot be a covariate of itself")
    if not traits or (usual and traits.names != usual):
        raise InputError(
            f"give --covariates with those of the training data, which are {listed(usual or [])}"
        )
    return traits


def _is_empty(path: Path) -> bool:
    """Return True for a list without people, as a check that everybody has passed leaves."""
    if not path.is_file() or path.stat().st_size > _LONGEST_HEADING:
        return False
    return set(path.read_bytes().split()) <= {b"#FID", b"FID", b"#IID", b"IID", b"SID"}


def chosen_people(request: Request, people: People) -> np.ndarray:
    """Return whether each person passes --keep and --remove."""
    are_chosen, choices = np.ones(len(people.names), bool), request.choices
    if choices.keep:
        are_chosen &= are_listed(Path(choices.keep), people, request.text_encoding)
    if choices.remove and not _is_empty(Path(choices.remove)):
        are_chosen &= ~are_listed(Path(choices.remove), people, request.text_encoding)
    if not are_chosen.any():
        raise InputError(f"{request.path}: nobody is left after --remove {choices.remove}")
    return are_chosen


def carried_names(request: Request, people: People) -> Any:
    """Return the `Carried` identifiers that --carry names, if it is given."""
    if not (names := names_in(request.choices.carry, [])):
        return None
    from pcdm_ooc.formats.tables.carried import Carried  # pyarrow is slow to import

    known = {"FID": people.families, "IID": people.names}
    if None in (places := [find(name, list(known)) for name in names]):
        raise InputError(f"--carry takes FID and IID of PLINK files, not {shown(','.join(names))}")
    chosen = [list(known)[place or 0] for place in dict.fromkeys(places)]
    (carried := Carried(request, chosen)).add([known[name] for name in chosen])
    return carried


def _kept(request: Request, are_chosen: np.ndarray, needed: list[np.ndarray]) -> np.ndarray:
    """Return the places of the chosen people who have all these values."""
    are_whole = (column == column if column.dtype == float else column != "" for column in needed)
    kept, count = np.flatnonzero(np.all([are_chosen, *are_whole], axis=0)), are_chosen.sum()
    if lost := count - len(kept):
        what = "a covariate" if request.targets.allows_gaps else "a phenotype or a covariate"
        cause = f"{lost:,} of its {count:,} people lack {what}"
        if not len(kept):
            raise InputError(f"{request.path}: {cause}, so none is left")
        request.note(f"{cause}, and are left out")
    if len(kept) < len(are_chosen):
        request.account.facts["rows_left_out"] = len(are_chosen) - len(kept)
    return kept


def _add_targets(request: Request, phenotypes: _Phenotypes, kept: np.ndarray) -> None:
    traits, values, words, _ = phenotypes
    if words:
        chosen = [words[place] for place in kept.tolist()]
        request.targets.add_words(chosen, lambda _: str(traits.source), {""})
    else:
        request.targets.add(values[0][kept])
        request.more_targets.add(np.array(values)[1:, kept].T.ravel())
    source = f"{listed(traits.names)} of {traits.source.name}, by identifier"
    request.account.facts["target"] = source


def read_cohort(request: Request, people: People, are_chosen: np.ndarray, record: Record) -> Cohort:
    """Choose the rows, and add what is known of each to the request.

    People who are only to be predicted need their covariates alone.
    """
    phenotypes, events = _phenotypes(request, people, record), _events(request, people)
    strata, entries = (_survival(request, people, option) for option in ("strata", "entry"))
    outcomes = [t for t in (phenotypes and phenotypes.traits, events, strata, entries) if t]
    traits = _covariates(request, people, outcomes, record)
    if request.choices.categorical and not traits:
        raise InputError("--categorical names columns of --covariates, which is not given")
    names, columns = (traits.names, read_columns(request, traits, record)) if traits else ([], [])
    facts = [(request.events, events.numbers(0))] if events else []
    facts += [(request.entries, entries.numbers(0))] if entries else []
    facts += [(request.strata, _strata(strata))] if strata else []
    observed = (phenotypes.values if phenotypes else []) + [values for _, values in facts]
    kept = _kept(request, are_chosen, columns + ([] if request.targets.allows_gaps else observed))
    if phenotypes:
        _add_targets(request, phenotypes, kept)
    for spill, values in facts:
        spill.add(values[kept])
    if names:
        request.account.facts["covariates"] = f"{listed(names)}, unpenalised"
    return Cohort(
        kept,
        encoded(request, names, [column[kept] for column in columns], len(kept), record),
        names,
        strata.names if strata else None,
        entries.names[0] if entries else None,
        phenotypes.zero_is_missing if phenotypes else [],
    )
