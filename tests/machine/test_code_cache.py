"""Compiled code is used again exactly when nothing that it was made from has changed."""

import importlib
import os
import pkgutil
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.dispatcher import Dispatcher

import pcdm_generator
import pcdm_ooc
from pcdm_ooc.machine.code_cache import cache_folder
from pcdm_ooc.machine.fingerprint import fingerprint

SOURCES = {
    "constants": "import numpy as np\nSCALE = 2\nTABLE = np.array([1, 3])\nUNUSED = 0",
    "helpers": """
from numba.extending import overload
from constants import SCALE
from pcdm_ooc.machine.jit import helper, kernel

@helper
def scaled(x, shift=0):
    return SCALE * x + shift

def stub(x): ...

@overload(stub)
def _stub(x):
    return lambda x: x + 10

@kernel
def bystander(x):
    return -x
""",
    "main": """
from typing import NamedTuple
import constants
from helpers import bystander, scaled, stub
from pcdm_ooc.machine.jit import kernel, with_kernel_methods

@with_kernel_methods
class Inner(NamedTuple):
    first: int
    second: int

    def apply(self, x):
        return stub(scaled(x)) + 100 * self.first

class Outer(NamedTuple):
    inner: Inner

@kernel
def evaluate(outer, x):
    return outer.inner.apply(x) + constants.TABLE[1]

print(evaluate(Outer(Inner(1, 2)), 1), bystander(1))
print(len(evaluate.stats.cache_misses), len(bystander.stats.cache_misses))
""",
}


def run_in(folder, script):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    words = [sys.executable, "-B", "-c", script]
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [int(word) for word in done.stdout.split()]


@pytest.mark.slow
def test_an_edit_recompiles_the_kernels_that_reach_it_and_no_others(tmp_path):
    sources = dict(SOURCES)

    def after(old, new):
        for name in sources:
            sources[name] = sources[name].replace(old, new)
            (tmp_path / f"{name}.py").write_text(sources[name])
        answer, _, *compilations = run_in(tmp_path, sources["main"])
        return answer, compilations

    assert after("", "") == (115, [1, 1])
    assert after("UNUSED = 0", "UNUSED = 1") == (115, [0, 0])
    assert after("SCALE = 2", "SCALE = 3") == (116, [1, 0])
    assert after("[1, 3]", "[1, 4]") == (117, [1, 0])
    assert after("shift=0", "shift=1") == (118, [1, 0])
    assert after("x + 10", "x + 20") == (128, [1, 0])
    assert after("100 *", "200 *") == (228, [1, 0])
    assert after("first: int\n    second", "second: int\n    first") == (428, [1, 0])


def test_classes_of_one_name_keep_their_own_code(tmp_path):
    for name, factor in ("double", 2), ("triple", 3):
        (tmp_path / f"{name}.py").write_text(
            "from typing import NamedTuple\n"
            "from pcdm_ooc.machine.jit import with_kernel_methods\n"
            "@with_kernel_methods\n"
            "class Loss(NamedTuple):\n"
            "    x: int\n"
            f"    def value(self): return {factor} * self.x\n"
        )
    start = (
        "import double, triple; from pcdm_ooc.machine.jit import kernel\n"
        "value = kernel(lambda loss: loss.value())\n"
        "two, three = double.Loss(1), triple.Loss(1)\n"
    )
    assert run_in(tmp_path, start + "print(value(two))") == [2]
    assert run_in(tmp_path, start + "print(value(three))") == [3]
    both = "print(value(two), value(three), value(two), len(value.stats.cache_misses))"
    assert run_in(tmp_path, start + both) == [2, 3, 2, 0]


def reading(constant):
    return eval("lambda: CONSTANT", {"CONSTANT": constant})


constants = st.recursive(
    st.none() | st.booleans() | st.integers(0, 1) | st.sampled_from([0.0, -0.0, 1.0, "1", b"1"]),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
)


@given(constants, constants)
def test_fingerprints_are_equal_only_if_the_constants_are(one, other):
    assert (fingerprint(reading(one)) == fingerprint(reading(other))) == (repr(one) == repr(other))


def test_what_cannot_be_vouched_for_has_no_fingerprint():
    assert fingerprint(reading(object())) is None
    function = reading(1)
    assert fingerprint(function)
    function.__globals__["CONSTANT"] = 2
    assert fingerprint(function) is None


def test_every_kernel_can_be_cached_for_the_types_that_it_is_called_with(small):
    for method in ("working-set", "async"):
        pcdm_ooc.solve(small, method=method)
    kernels = {
        value
        for package in (pcdm_ooc, pcdm_generator)
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        if not module.name.endswith("__main__")
        for value in vars(importlib.import_module(module.name)).values()
        if isinstance(value, Dispatcher)
    }
    assert any(kernel.signatures for kernel in kernels)
    assert [kernel for kernel in kernels if not fingerprint(kernel, kernel.signatures)] == []


@pytest.mark.parametrize(
    ("variable", "value"),
    [("XDG_CACHE_HOME", ""), ("XDG_CACHE_HOME", "relative"), ("NUMBA_CACHE_DIR", "")],
)
def test_no_cache_lands_in_the_working_folder(tmp_path, monkeypatch, variable, value):
    for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, value)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    assert cache_folder.__wrapped__().is_relative_to(tmp_path / "home" / ".cache")
