"""Every option of a solve, each declared once. Its field's name is its key in a checkpoint.

Nothing here imports NumPy until it is called, so that `pcdm --help` stays quick.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from pcdm_ooc.objectives.registry import (
    GROUP,
    LOSSES,
    MEASURES,
    PENALTIES,
    SHARES_OF_LAM,
    SPARSE_GROUP,
    loss_class,
)
from pcdm_ooc.options import kinds
from pcdm_ooc.options.kinds import (
    NOT_NEGATIVE,
    POSITIVE,
    SWITCH,
    Declaration,
    choice,
    count,
    data,
    option,
)
from pcdm_ooc.quantities import flag

if TYPE_CHECKING:
    from pcdm_ooc.objectives.losses.traits import LossTraits
    from pcdm_ooc.solvers.base import Method, Rules

_ANY_START = "solve path resume"
RULES = ("sampling", "tau", "pcdm2", "step_rule", "block_norm", "beta")
"""The options that only some methods take."""
ASYNC_SAMPLINGS = ("independent", "shuffled", "importance")


def _term(kind: kinds.Kind, help: str, commands: str = "solve path", **more: Any) -> Any:
    """Declare an option that defines the objective, which a continued run must keep."""
    return option(kind, help, commands, defines_objective=True, **more)


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of a run. None leaves a choice to the problem or the machine, at each start."""

    loss: str = _term(
        choice(LOSSES),
        f"One of {', '.join(LOSSES)}. A generated problem has its own loss and penalty.",
        default="square",
    )
    huber_delta: float | None = _term(POSITIVE, "Where the Huber loss turns linear.", usual=1.0)
    epsilon: float | None = _term(
        NOT_NEGATIVE, "The largest error that an epsilon-insensitive loss ignores.", usual=0.1
    )
    power: float | None = _term(
        kinds.POWER,
        "The Tweedie loss's power: above 1, and at most 2, which is Gamma regression.",
        usual=1.5,
    )
    ties: str | None = _term(
        choice(["efron", "breslow"]),
        "The rule by which Cox's loss treats events at the same time: efron or breslow.",
        usual="efron",
    )
    penalty: str = _term(
        choice(PENALTIES),
        f"One of {', '.join(PENALTIES)}. The default is l1, or l2 for the hinge and "
        "epsilon-insensitive losses.",
        default="l1",
        shown_default=None,
    )
    lam: float | None = option(
        NOT_NEGATIVE, "Lambda, the penalty's factor. A generated problem has its own.", "solve"
    )
    lam_ratio: float | None = option(
        POSITIVE, "Lambda as a share of the smallest one whose solution is zero.", "solve"
    )
    l1_ratio: float | None = _term(
        NOT_NEGATIVE, "The L1 share of the elastic net, or of the sparse-group penalty.", usual=0.5
    )
    groups: str | None = option(
        data("int, path or array-like", "FILE|SIZE"),
        "The groups of the group penalty: a label for each column, or a size for runs of "
        "consecutive columns. In Python, lists of column numbers will do too.",
    )
    lower: float | str | None = _term(
        kinds.LOWER,
        "A lower bound on every coefficient, or one for each: 0 keeps them from being negative.",
    )
    upper: float | str | None = _term(
        kinds.UPPER, "An upper bound on every coefficient, or one for each."
    )
    intercept: bool | None = _term(SWITCH, "Fit a constant term too, which is not penalised.")
    standardize: bool | None = _term(
        SWITCH, "Penalise as if each column had variance 1. Coefficients stay in the data's units."
    )
    sample_weights: str | None = option(
        data("path or array-like", "FILE"), "A factor of the loss for each row."
    )
    class_weights: str | None = _term(
        choice(["balanced"]), "With balanced, every class gets the same total weight."
    )
    offset: str | None = option(
        data("path or array-like", "FILE"),
        "A known term of each row's score, such as the logarithm of a count's exposure.",
    )
    penalty_weights: str | None = option(
        data("path or array-like", "FILE"),
        "A factor of lambda for each column, or each group. 0 leaves it unpenalised.",
    )
    init: str | None = option(
        data("path, Result or array-like", "RUN"),
        "Start from that run's solution, whose columns are paired by name. In Python, it may also "
        "be a Result, or x itself.",
        "solve fit",
    )
    n_lams: int | None = _term(
        count("N", kinds.MOST_LAMS), "How many lambdas, evenly spaced in logs.", "path", usual=20
    )
    min_ratio: float | None = _term(
        POSITIVE,
        "The last lambda as a share of the largest. Without it, a path that chooses a model goes "
        "on past the default while better models lie beyond.",
        "path",
        usual=1e-3,
    )
    lams: list[float] | None = _term(kinds.LAMS, "Your own lambdas instead.", "path")
    folds: int | None = _term(
        count("K", "formats.weights:MOST_FOLDS", least=2),
        "Cross-validate with so many folds, and keep the lambda that predicts best.",
        "path",
    )
    fold_ids: str | None = option(
        data("str, path or array-like", "FILE|NAME"),
        "Your own folds instead: a number for each row. Or the column that the import was given "
        "with this option, whose groups of rows then stay together.",
        "path",
    )
    time_folds: str | None = option(
        data("str", "NAME"),
        "The column that the import was given with this option. Each fold then validates on later "
        "rows than it trains on.",
        "path",
    )
    validation: str | None = option(
        kinds.FOLDER, "Choose lambda on this problem's rows, instead of by folds.", "path"
    )
    measure: str | None = _term(
        choice(MEASURES),
        f"What lambda is chosen by: one of {', '.join(MEASURES)}. Each loss has its own default.",
        "path",
    )
    choose: str | None = _term(
        choice(["min", "1se"]),
        "Keep the best lambda (min), or the largest within a standard error of it (1se).",
        "path",
        usual="min",
    )
    max_nonzeros: int | None = _term(
        count("N", 2**62, least=0), "End the path before its first model with more.", "path"
    )
    report: bool | None = option(
        SWITCH, "Write report.html, which explains the model and how well it predicts.", "path"
    )
    method: str = option(
        choice("solvers.needs:METHODS", "auto"),
        "The solver: auto, which chooses, or async, sync, approx, working-set, shrinking, "
        "blockwise, gram, slabs or stream.",
        _ANY_START,
        default="auto",
    )
    sampling: str | None = option(
        kinds.SAMPLING,
        "How coordinates are drawn. For async: independent (the default), shuffled or importance. "
        "For sync and approx: nice (the default), serial, independent, binomial:P, "
        "doubly-uniform:Q1,Q2,..., tau-uniform, nonoverlapping, full, or a mixture such as "
        "0.9*nice+0.1*serial. "
        "sync also takes importance.",
    )
    tau: int | None = option(
        count("T", "theory.notation:MOST_TAU"),
        "For sync and approx: blocks in an iteration.",
        usual=16,
    )
    pcdm2: bool | None = option(SWITCH, "For sync: undo an iteration if the objective rose.")
    step_rule: str | None = option(
        choice("theory.samplings:STEP_RULES"),
        "For sync and approx: the step sizes, which are paper (the default), uniform or rows.",
    )
    beta: float | None = option(
        POSITIVE,
        "For async, sync and approx: divide each step by this, in the place of the theory's beta. "
        "A smaller one may diverge.",
    )
    block_norm: str | None = option(
        choice("theory.block_norms:BLOCK_NORMS"),
        "The norm of a group's step: identity, gram or diagonal. Each method has its own default.",
    )
    threads: int | None = option(
        count("T", "machine.resources:MAX_THREADS"),
        "How many threads to run. The default is one for each usable core.",
        _ANY_START,
    )
    tol: float | None = option(
        NOT_NEGATIVE,
        "Stop once the duality gap is at most this share of the objective. The default is 1e-6, "
        "unless the optimum is known.",
        _ANY_START,
    )
    target: float | None = option(
        NOT_NEGATIVE,
        "Stop once F(x) - F* is at most this. It is for generated problems, whose optimum is "
        "known, and there the default is 1e-13.",
        "solve resume",
    )
    max_epochs: float | None = option(
        NOT_NEGATIVE, "Stop after so many epochs, counted over the whole run.", _ANY_START
    )
    max_time: float | None = option(
        kinds.DURATION, "Stop and save within this time, such as 90, 10m or 01:30:00.", _ANY_START
    )
    checkpoint_every: float | None = option(
        kinds.DURATION,
        "The time between checkpoints. The default is a minute, or more if x is large.",
        _ANY_START,
    )
    memory: int | None = option(
        kinds.SIZE, "A memory budget, such as 8G. The default is what this job may use.", _ANY_START
    )
    seed: int = option(
        count("N", 2**64 - 1, least=0), "The seed of every random choice, folds too.", default=0
    )

    def changed(self, given: Mapping[str, object]) -> Self:
        """Return a copy with these values. A new stopping rule or method replaces the old."""
        stated = {name: value for name, value in given.items() if value is not None}
        changes = {name: DECLARED[name].kind.parse(name, value) for name, value in stated.items()}
        if "loss" in changes and not loss_class(changes["loss"]).is_smooth:
            changes = {"penalty": "l2"} | changes
        if changes.keys() & {"tol", "target"}:
            changes = {"tol": None, "target": None} | changes
        if changes.get("method", self.method_asked) != self.method_asked:
            changes = dict.fromkeys(set(RULES) - {"block_norm"}) | changes
        return dataclasses.replace(self, **changes)

    def value_of(self, name: str) -> Any:
        """Return the option's value, or else its usual one."""
        return DECLARED[name].usual if getattr(self, name) is None else getattr(self, name)

    @property
    def loss_class(self) -> "type[LossTraits]":
        return loss_class(self.loss)

    @property
    def method_asked(self) -> str:
        """The method that was named, or the one that an option for one method only implies."""
        if self.method != "auto":
            return self.method
        is_for_async = self.sampling in (None, *ASYNC_SAMPLINGS)
        if self.tau or self.pcdm2 or self.step_rule or not is_for_async:
            return "sync"
        return "async" if self.sampling or self.beta else "auto"

    def rules_for(self, method: "type[Method]", blocks: int) -> "Rules":
        defaults = method.default_rules
        given = {name: getattr(self, name) for name in RULES if getattr(self, name) is not None}
        if defaults.tau:
            given = {"tau": min(defaults.tau, blocks)} | given
        if not self.is_grouped:
            given["block_norm"] = None
        elif self.penalty == SPARSE_GROUP and defaults.block_norm == "gram":
            given = {"block_norm": "scaled"} | given
        return dataclasses.replace(defaults, **given)

    @property
    def is_grouped(self) -> bool:
        return self.penalty in (GROUP, SPARSE_GROUP)

    @property
    def lam_count(self) -> int:
        """How many lambdas were asked for."""
        return len(self.lams or ()) or self.n_lams or 1

    @property
    def has_folds(self) -> bool:
        return bool(self.folds or self.fold_ids)

    @property
    def chooses(self) -> bool:
        """Whether held-out rows choose among a path's models."""
        return self.has_folds or bool(self.validation)

    @property
    def shares_of_lam(self) -> tuple[float, float]:
        """The shares of lambda that go to the L1 or group norm, and to the squared L2 term."""
        shares = SHARES_OF_LAM["l1" if self.is_grouped else self.penalty]
        return shares(self.value_of("l1_ratio"))

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bounds that all columns share, or infinities."""
        lower = -math.inf if self.lower is None or isinstance(self.lower, str) else self.lower
        return lower, math.inf if self.upper is None or isinstance(self.upper, str) else self.upper

    @property
    def has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def has_lam(self) -> bool:
        return any(self.shares_of_lam)

    @property
    def is_sparse(self) -> bool:
        return self.lam != 0 and self.shares_of_lam[0] > 0

    @property
    def is_path(self) -> bool:
        return bool(self.n_lams or self.lams)

    @property
    def is_plain(self) -> bool:
        """Whether the objective is one loss and one penalty, with nothing added or weighted."""
        extras = self.intercept, self.standardize, self.sample_weights, self.penalty_weights
        return not (any(extras) or self.offset or self.class_weights or self.is_path)

    def objective_flags(self) -> str:
        """Return the flags that define the objective, without lambda or the contents of files."""
        values = vars(self) | {
            n: "FILE" for n in ("lower", "upper") if isinstance(vars(self)[n], str)
        }
        terms = ((declared, values[declared.name]) for declared in DECLARED.values())
        return " ".join(
            as_typed(declared.name, value)
            for declared, value in terms
            if declared.defines_objective and value is not None
            if value != declared.usual
            or declared.name == "n_lams"
            or (declared.name == "min_ratio" and self.chooses)
        )


DECLARED = {
    field.name: Declaration(field.name, *field.metadata["declaration"])
    for field in dataclasses.fields(Options)
}


def as_typed(name: str, value: Any) -> str:
    """Return an option as it would be typed, or say that it was left out."""
    if value is None or value is False:
        return f"no {flag(name)}"
    return f"{flag(name)} {value}".removesuffix(" True")


def options_of(command: str) -> list[Declaration]:
    """Return the declarations of the options that a command takes. `fit` has those of `path`."""
    takers = {command, "path"} if command == "fit" else {command}
    return [declared for declared in DECLARED.values() if takers.intersection(declared.commands)]


def help_for(declared: Declaration, command: str) -> str:
    """Return an option's help, with its default unless the command keeps the run's value."""
    default = declared.usual or declared.shown_default
    is_shown = command != "resume" and default is not None and default is not False
    return declared.help + f" The default is {default}." * is_shown


def with_grid(given: Mapping[str, object]) -> dict[str, object]:
    """Return the options given for a path, with the usual grid unless they list the lambdas."""
    stated = {name: value for name, value in given.items() if value is not None}
    return stated if "lams" in stated else {"n_lams": DECLARED["n_lams"].usual} | stated
