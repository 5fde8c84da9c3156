"""Samplings and step sizes, for Python callers."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.groups import read_groups
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.machine.threads import ThreadPool, no_heartbeat
from pcdm_ooc.objectives.losses import SQUARE
from pcdm_ooc.objectives.products import squared_norms
from pcdm_ooc.objectives.registry import LOSSES, loss_class
from pcdm_ooc.quantities import parse_choice, parse_count
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rearranging import reordered_in_memory
from pcdm_ooc.theory.block_norms import block_norms
from pcdm_ooc.theory.notation import MOST_TAU, parse_sampling
from pcdm_ooc.theory.samplings import STEP_RULES, steps_for
from pcdm_ooc.theory.sets import Sampler, draw_sets
from pcdm_ooc.theory.structure import MatrixStructure, WorstStructure


class StepSizes(NamedTuple):
    """Block i steps as if its curvature were beta * w[i]."""

    beta: float
    w: np.ndarray


class Sampling:
    """A law of random sets of `blocks` blocks. `name` is written as for --sampling."""

    def __init__(self, name: str, blocks: int, tau: int = 1) -> None:
        self.name, self.blocks = name, parse_count("blocks", blocks)
        self.tau = parse_count("tau", tau, most=MOST_TAU)
        self._law = parse_sampling(name, self.blocks, self.tau)

    def __repr__(self) -> str:
        return f"Sampling({self.name!r}, blocks={self.blocks}, tau={self.tau})"

    @property
    def expected_size(self) -> float:
        return self._law.expected_size

    def size_probabilities(self) -> np.ndarray:
        """Element k is the chance of a set of k blocks."""
        return self._law.size_chances()

    def beta(self, omega: int) -> float:
        """The beta that is safe with w = L, whatever else is true of the data."""
        beta, factors = self._law.paper_steps(WorstStructure(parse_count("omega", omega, 0)))
        return float(beta * np.max(factors))

    def predicted_speedup(self, omega: int) -> float:
        """How many times fewer iterations than the serial method it should need."""
        return self.expected_size / self.beta(omega)

    def draw(self, iteration: int, seed: int = 0) -> np.ndarray:
        """The blocks that `--method sync` updates in that iteration, counted from 0."""
        sampler = Sampler.of(self._law.recipes(), self.blocks, stream_key(seed, "sets"))
        members, ends = np.empty(sampler.largest, np.int64), np.empty(1, np.int64)
        draw_sets(sampler, parse_count("iteration", iteration, 0), 1, members, ends)
        return members[: ends[0]]


@contextlib.contextmanager
def _grouped(
    problem: Problem | Place, groups: Any
) -> Iterator[tuple[BlockReader, np.ndarray | None]]:
    problem = opened(problem)
    grouping = None if groups is None else read_groups(groups, problem.cols)
    with ThreadPool(1) as thread_pool:
        if grouping and grouping.order is not None:
            BlockReader(problem, thread_pool).require_checked(no_heartbeat)
            problem = reordered_in_memory(problem, grouping.order)
        bounds = grouping.bounds if grouping else None
        yield BlockReader(problem, thread_pool, cuts=bounds), bounds


def _lipschitz(reader: BlockReader, bounds: np.ndarray | None, loss: str) -> np.ndarray:
    factor = loss_class(
        parse_choice("loss", loss, [n for n in LOSSES if loss_class(n).is_smooth])
    ).curvature
    reader.require_checked(no_heartbeat)
    columns = reader.problem.columns
    if bounds is not None:
        return factor * block_norms(columns, bounds, SQUARE, "identity").spectrum[bounds[:-1]]
    squared_norms(columns, SQUARE, norms := np.empty(columns.cols))
    return factor * norms


def omega(problem: Problem | Place, *, groups: Any = None) -> int:
    """The most blocks that one row touches."""
    with _grouped(problem, groups) as (reader, bounds):
        return MatrixStructure(reader, bounds, no_heartbeat).omega


def lipschitz(problem: Problem | Place, *, loss: str = "square", groups: Any = None) -> np.ndarray:
    """L for each block, in the norm B = I. Groups come in the order of their first columns."""
    with _grouped(problem, groups) as (reader, bounds):
        return _lipschitz(reader, bounds, loss)


def step_sizes(
    problem: Problem | Place,
    sampling: str = "nice",
    tau: int = 1,
    *,
    loss: str = "square",
    groups: Any = None,
    step_rule: str = "paper",
) -> StepSizes:
    """A (beta, w) that satisfies the expected separable overapproximation: the one `sync` uses."""
    parse_choice("step_rule", step_rule, STEP_RULES)
    with _grouped(problem, groups) as (reader, bounds):
        structure = MatrixStructure(reader, bounds, no_heartbeat)
        law = parse_sampling(sampling, structure.blocks, parse_count("tau", tau, most=MOST_TAU))
        beta, factors = steps_for(law, structure, step_rule)
        return StepSizes(beta, factors * _lipschitz(reader, bounds, loss))


def sum_step_sizes(terms: Iterable[tuple[float, StepSizes]]) -> StepSizes:
    """For the sum of c * f over pairs (c, f's step sizes), all for one sampling."""
    terms = list(terms)
    if not terms or not all(0 <= weight < np.inf for weight, _ in terms):
        raise InputError("a sum needs at least one term, and weights that are not negative")
    if len({np.shape(w) for _, (_, w) in terms}) > 1:
        raise InputError("the terms of a sum must have the same blocks")
    return StepSizes(1.0, np.sum([weight * beta * np.asarray(w) for weight, (beta, w) in terms], 0))
