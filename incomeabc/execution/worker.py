"""Initialisation of the processes that this package starts: the command and its local workers."""

import gc
import importlib.util
import os
import signal
import sys
import threading
import time

lazy import numpy

from incomeabc.numerics.float_warnings import ignore_empty_slice_warnings

SIGNALS = {signal.SIGINT, signal.SIGTERM}
# Exceeds the number of objects that the imports of a fit create.
_GC_THRESHOLD = 300_000

# Set in a worker process that has itself been sent SIGTERM.
terminated = threading.Event()


def configure_process() -> None:
    """Apply process-wide settings, which must never be applied to a library caller's process.

    At the default threshold, garbage collection during imports takes up to 9% of a small fit.
    """
    gc.set_threshold(_GC_THRESHOLD)
    ignore_empty_slice_warnings()


def defer_numpy_submodules() -> None:
    """Defer two unused submodules that importing SciPy would load, at 5% to 6% of a small fit.

    SciPy reads every attribute of NumPy, so a `lazy import` would be resolved at once.
    """
    for submodule in ("f2py", "testing"):
        name = f"numpy.{submodule}"
        module_spec = None if name in sys.modules else importlib.util.find_spec(name)
        if module_spec and module_spec.loader:
            module_spec.loader = importlib.util.LazyLoader(module_spec.loader)
            module = sys.modules[name] = importlib.util.module_from_spec(module_spec)
            module_spec.loader.exec_module(module)
            setattr(numpy, submodule, module)


def initialize_worker(parent_pid: int) -> None:
    configure_process()
    defer_numpy_submodules()
    # Terminals and schedulers signal the process group. A worker must survive to checkpoint.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: terminated.set())
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        threading.Thread(target=_poll_parent, args=(parent_pid,), daemon=True).start()


def _poll_parent(parent_pid: int) -> None:
    while os.getppid() == parent_pid:
        time.sleep(0.2)
    os._exit(1)
