"""Digest all that a kernel's machine code depends on, to name that code on disk.

It is taken from the live objects that Numba compiles, so no file has to be listed or read. From
the kernel and its argument types it follows every global, closure variable and default value.
Types are not inferred: an attribute that any function on the way names is followed in every class
and module on the way. That may cover too much, but not too little.
"""

import dis
import enum
import functools
import hashlib
import inspect
import sys
import weakref
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import builtin_registry

# These are not looked into: the versions of Python and the libraries stand for them.
_STANDARD = {"builtins", "cmath", "collections", "math", "operator", "_operator", "typing"}
_LIBRARIES = {*_STANDARD, "llvmlite", "numba", "numpy"}
_PLAIN_TYPES = {type(None), type(...), bool, int, float, complex, str, bytes}
_ABSENT = "<absent>"
_first_values: dict[tuple[object, str], object] = {}


class _UnknownError(Exception):
    """The effect of a value on the machine code cannot be determined."""


def fingerprint(*roots: object) -> str | None:
    """Digest some values and all that compiled code could reach from them.

    Parameters
    ----------
    *roots : object
        Kernels, Numba types and constants.

    Returns
    -------
    str or None
        The same in every process, or None if something on the way cannot be described.
    """
    walk = _Walk()
    try:
        walk.add(roots)
        walk.add_attributes()
    except _UnknownError:
        return None
    return walk.digest.hexdigest()


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@functools.cache
def _globals_read(code: CodeType) -> list[str]:
    steps = list(dis.get_instructions(code))
    if any(step.opname == "IMPORT_NAME" and not _is_library(step.argval) for step in steps):
        raise _UnknownError
    names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return sorted(set(names).union(*map(_globals_read, inner)))


@functools.lru_cache(1)
def _overloads(functions: int, attributes: int) -> dict[object, list[Any]]:
    """Numba's first so many overloads, by the id of the function or the name of the attribute."""
    pairs = [(getattr(one, "_attr", ""), one) for one in builtin_registry.attributes[:attributes]]
    for function, kind in builtin_registry.globals[:functions]:
        pairs += [(id(function), template) for template in getattr(kind, "templates", ())]
    found: dict[object, list[Any]] = {}
    for target, template in pairs:
        if hasattr(template, "_overload_func"):
            found.setdefault(target, []).append(template)
    return found


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self._overloads = _overloads(
            len(builtin_registry.globals), len(builtin_registry.attributes)
        )
        self._numbers: dict[object, int] = {}
        self._namespaces: list[type | ModuleType] = []
        self._names: set[str] = set()

    def _write(self, *words: object) -> None:
        self.digest.update(repr(words).encode())

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN_TYPES or isinstance(value, np.dtype):
            self._write(value)
            if kind is str:
                self._names.add(value)  # it may be an attribute's name
        elif kind is CodeType:
            self._write(value.co_argcount, value.co_kwonlyargcount, value.co_flags)
            self._write(value.co_names, value.co_varnames, value.co_exceptiontable)
            self.digest.update(value.co_code)
            self._names.update(value.co_names)
            self.add(value.co_consts)
        elif isinstance(value, np.ndarray | np.generic):
            self._write(kind, value.dtype, value.shape, value.strides)
            self.digest.update(value.tobytes())
        elif isinstance(value, tuple | list):
            self._write("sequence", len(value))
            for item in value if kind is tuple else (kind, *value):
                self.add(item)
        elif kind in (set, frozenset, dict):
            self.add((kind, list(value.items()) if kind is dict else sorted(value, key=repr)))
        elif isinstance(value, FunctionType | ModuleType | type):
            is_new = value not in self._numbers
            self._write("definition", self._numbers.setdefault(value, len(self._numbers)))
            if is_new:
                self._add_definition(value)
        else:
            self._write(kind)
            self.add(_parts(value))

    def _add_definition(self, value: Any) -> None:
        if isinstance(value, FunctionType):
            module = value.__globals__.get("__name__")
        else:
            module = value.__module__ if isinstance(value, type) else value.__name__
        self._write(module, getattr(value, "__qualname__", None))
        if _is_library(module):
            return
        if isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, enum.EnumType):
            self.add(dict(value.__members__))
        elif isinstance(value, type) and issubclass(value, types.Type):
            self.add(vars(value)["__init__"])
        elif isinstance(value, ModuleType) or issubclass(value, tuple | Exception):
            self._namespaces.append(value)
            self.add([getattr(value, name, None) for name in ("_fields", "_field_defaults")])
        else:
            raise _UnknownError

    def _add_function(self, function: FunctionType) -> None:
        code = function.__code__
        self.add((code, function.__defaults__, function.__kwdefaults__))
        for name in _globals_read(code):
            self._add_variable(function, name, function.__globals__.get(name, _ABSENT))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._add_variable(function, name, cell.cell_contents)
        for template in self._overloads.get(id(function), ()):
            self.add((template._overload_func, template._jit_options))

    def _add_variable(self, owner: object, name: str, value: object) -> None:
        # Once a variable is set anew, Numba may still use helpers compiled with its old value.
        if _first_values.setdefault((owner, name), value) is not value:
            raise _UnknownError
        self._write(name)
        self.add(value)

    def add_attributes(self) -> None:
        """Follow each name in each class and module, until that turns up no more of either."""
        followed: set[tuple[int, str]] = set()
        while pending := {
            (place, name) for place in range(-1, len(self._namespaces)) for name in self._names
        }.difference(followed):
            followed |= pending
            for place, name in sorted(pending):
                if place < 0:
                    self._add_overloaded_attribute(name)
                    continue
                owner = self._namespaces[place]
                if hasattr(owner, name):
                    look_up: Any = inspect.getattr_static if isinstance(owner, type) else getattr
                    self._write(place)
                    self._add_variable(owner, name, look_up(owner, name, _ABSENT))

    def _add_overloaded_attribute(self, name: str) -> None:
        for template in self._overloads.get(name, ()):
            if not _is_library(template._overload_func.__module__):
                self.add(template._overload_func)


def _parts(value: Any) -> object:
    """What defines a value that is not a constant, a container, a function, a class or a module."""
    match value:
        case Dispatcher():
            return value.py_func, value.targetoptions, dict(value.locals)
        case _Intrinsic():
            return value._defn
        case types.Type():
            # An array's name says all of it.
            return value.name, None if isinstance(value, types.Array) else value.key
        case weakref.ref():
            return value()
        case enum.Enum():
            return type(value), value.value
        case staticmethod() | classmethod():
            return value.__func__
        case property():
            return value.fget
    if inspect.isdatadescriptor(value) or inspect.ismethoddescriptor(value):
        return None  # a tuple's own field or method
    module, name = getattr(value, "__module__", "numpy"), getattr(value, "__name__", "")
    if _is_library(module) and getattr(sys.modules.get(module), name, None) is value:
        return module, name
    raise _UnknownError
