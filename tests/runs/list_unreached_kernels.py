"""A script that runs `compile_kernels` and prints the kernels that it did not reach."""

import importlib
import inspect
from pathlib import Path

from numba.extending import is_jitted

import incomeabc

PACKAGE = Path(incomeabc.__file__).parent


def iter_compiled_functions():
    for path in PACKAGE.rglob("*.py"):
        if "numerics.jit import" in path.read_text("utf-8"):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            yield from filter(is_jitted, vars(importlib.import_module(name)).values())


def find_callees(function):
    """Find the callees of `function` by name, since a kernel loaded from the cache does not load
    them.
    """
    variables = inspect.getclosurevars(function.py_func)
    referenced = [*variables.globals.values(), *variables.nonlocals.values()]
    names = function.py_func.__code__.co_names
    members = [
        getattr(module, name, None)
        for module in filter(inspect.ismodule, referenced)
        for name in names
    ]
    return filter(is_jitted, [*referenced, *members])


if __name__ == "__main__":
    assert not incomeabc.compile_kernels().warnings
    all_kernels = set(iter_compiled_functions())
    pending = [kernel for kernel in all_kernels if getattr(kernel, "as_hook", kernel).signatures]
    reached = set()
    while pending:
        if (function := pending.pop()) not in reached:
            reached.add(function)
            pending.extend(find_callees(function))
    print(len(reached), *sorted(f"{f.__module__}.{f.__name__}" for f in all_kernels - reached))
