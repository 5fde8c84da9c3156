"""A family of parsers: sound inputs to start from, and how one input leads to the next."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from random import Random

from fuzzing.cases import Case
from fuzzing.mutations import Mutator
from pcdm_ooc.storage.checksums import checksum_of
from pcdm_ooc.storage.manifest import MANIFEST, seal

Flags = Mapping[str, Sequence[str | None]]
"""Sound values of each."""


@dataclasses.dataclass(frozen=True)
class Target:
    seeds: Callable[[], list[Case]]
    vocabulary: Sequence[bytes]
    flags: Mapping[str, Flags]
    """For each subcommand."""

    def mutated(self, case: Case, random: Random) -> Case:
        mutator = Mutator(random, self.vocabulary)
        files, flags, pieces = dict(case.files), dict(case.flags), case.pieces
        known = self.flags.get(case.command[0], {})
        for _ in range(random.choice([1, 1, 1, 2, 2, 3, 5])):
            if random.random() < 0.15:
                pieces = random.choice([1, 2, 3, 7, 20])
            if case.subjects and not (known and random.random() < 0.2):
                name = random.choice(case.subjects)
                files[name] = mutator.file(files[name])
            elif flags and random.random() < 0.25:
                del flags[random.choice(list(flags))]
            else:
                name = random.choice(list(flags if flags and random.random() < 0.4 else known))
                value = random.choice([*known.get(name, ()), *[flags.get(name)] * (name in flags)])
                is_changed = random.random() < (0.3 if case.subjects else 0.8)
                flags[name] = mutator.value(value) if value and is_changed else value
        if random.random() < 0.8:
            files |= _resealed(files, case.subjects)
        return dataclasses.replace(case, files=files, flags=flags, pieces=pieces)


def _resealed(files: dict[str, bytes], subjects: list[str]) -> dict[str, bytes]:
    """With the checksums that another program would write, or no change would get past them."""
    sealed = {}
    for path in (name for name in subjects if name.endswith(MANIFEST)):
        try:
            fields, folder = json.loads(files[path]), path.removesuffix(MANIFEST)
            fields.pop("own_checksum", None)
        except (ValueError, TypeError, AttributeError, RecursionError):
            continue
        if isinstance(checksums := fields.get("checksums"), dict):
            present = (name for name in list(checksums) if folder + name in files)
            checksums |= {name: checksum_of(files[folder + name]) for name in present}
        sealed[path] = json.dumps(fields | {"own_checksum": seal(fields)}).encode()
    return sealed
