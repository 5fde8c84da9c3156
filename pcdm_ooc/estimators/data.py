"""The one way in which data reaches an estimator, with all that is known of its rows."""

import numbers
import os
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import assert_all_finite

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.weights import Axis, read_numbers
from pcdm_ooc.matrices.sparse import float32_holds
from pcdm_ooc.storage.gaps import Gaps
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rows import Rows


def is_problem(X: Any) -> bool:
    """Return whether X is a `Problem` or its folder, rather than a matrix."""
    return isinstance(X, Problem | str | os.PathLike)


def dense(values: Any) -> np.ndarray:
    """Return an array, from one that may be sparse."""
    return np.asarray(values.toarray() if sparse.issparse(values) else values)


def sizes_of(name: str, given: Any, axis: Axis | None = None) -> np.ndarray:
    """Return the argument of that name, as a new vector of finite numbers that are at least 0."""
    values = read_numbers(name, given, axis)
    if (values < 0).any():
        raise InputError(f"{name} must not be negative, but holds {values.min():g}")
    return values


def _weights_of(rows: Rows, sample_weight: Any) -> np.ndarray:
    """Return the given weights, or else the imported ones, or else ones."""
    if sample_weight is None:
        imported = rows.read_weights()
        return np.ones(rows.count) if imported is None else np.nan_to_num(imported)
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows.count, sample_weight, float)
    weights = sizes_of("sample_weight", sample_weight, Axis.of_rows(rows))
    if not weights.any():
        raise InputError("sample_weight is all zero: at least one row needs a weight")
    return weights


class Dataset(NamedTuple):
    """What an estimator is fitted to or scored on. Every fit and every score takes one whole."""

    X: Any
    """A matrix, or a `Problem`, which brings its offsets to each solve and each prediction."""
    y: np.ndarray
    """The targets, with any labels as the user wrote them."""
    weights: np.ndarray
    events: np.ndarray | None
    rows: Rows

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any, events: np.ndarray | None = None) -> Self:
        """Take from a problem's rows each fact that the caller did not give."""
        if not is_problem(X):
            if y is None:
                raise InputError("y is needed, unless X is a problem")
            rows = Rows(len(y := dense(y)))
            return cls(X, y, _weights_of(rows, sample_weight), events, rows)
        rows = Rows.of(problem := opened(X)).checked()
        weights = _weights_of(rows, sample_weight)
        if y is not None:
            targets = Axis.of_rows(rows).arranged("y", dense(y), y)
            if events is not None:
                events = Axis.of_rows(rows).arranged("y", events, y)
            return cls(problem, targets, weights, events, rows)
        problem.require_targets()
        seen = rows.replaced(weights=weights).read()
        y = seen.targets if rows.target_count > 1 else seen.targets[:, 0]
        y = np.array(rows.labels)[y.astype(np.intp)] if rows.labels else y
        return cls(problem, y, seen.weights, seen.events, rows)

    @property
    def total_weight(self) -> float:
        """The weight of all the rows, which stands for their number in a mean."""
        return float(self.weights.sum())

    def as_problem(self, targets: np.ndarray, *survival: Any) -> Self:
        """Return the same data with X as a `Problem`. A matrix is given these facts of its rows."""
        if isinstance(self.X, Problem):
            return self
        try:
            return self._replace(X=Problem.from_arrays(self.X, targets, self.events, *survival))
        except InputError:
            assert_all_finite(self.X, input_name="X")  # for scikit-learn's own message
            raise

    def with_constant(self, value: float) -> Self:
        """Add a column that stands for a penalised intercept, unless X is a problem."""
        if isinstance(X := self.X, Problem):
            return self
        if not value:
            raise InputError("intercept_scaling must be above 0, or fit_intercept False")
        column = np.full((X.shape[0], 1), float(value))
        if sparse.issparse(X):
            parts = [sparse.csc_array(X), sparse.csc_array(column)]
            return self._replace(X=sparse.hstack(parts, "csc"))
        is_narrow = X.dtype == np.float32 and float32_holds(column[:1])
        return self._replace(X=np.hstack([X, column], dtype="f4" if is_narrow else "f8"))

    def recipe(self) -> Recipe:
        """Return the problem's recipe, with any means taken under these weights."""
        recipe = Recipe.of(self.X)
        if not self.rows.gaps or recipe.means is None:
            return recipe
        if np.array_equal(self.weights, _weights_of(self.rows, None)):
            return recipe
        return recipe.with_means(Gaps(self.X, recipe.means).means(self.weights))


def in_training_order(X: Any, recipe: Recipe) -> Any:
    """Return a frame's columns in the order of the recipe's names, where both have names."""
    if not recipe.names:
        return X
    names = list(getattr(X, "column_names", None) or getattr(X, "columns", ()))
    if not all(isinstance(name, str) for name in names):
        return X
    if (places := recipe.places_of(names, Path("X"), True, lambda _: None)) is None:
        return X
    return _safe_indexing(X, np.argsort(places)[: recipe.cols].tolist(), axis=1)


def in_order_of_targets(y: np.ndarray, recipe: Recipe, training: Recipe) -> np.ndarray:
    """Return a problem's several targets in the training data's order, if they have its names."""
    if y.ndim == 1:
        return y
    names, wanted = recipe.target_names(y.shape[1]), training.target_names(y.shape[1])
    return y[:, list(map(names.index, wanted))] if sorted(names) == sorted(wanted) else y
