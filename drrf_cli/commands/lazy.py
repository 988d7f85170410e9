"""Putting off imports that a library makes and a command never uses."""

import sys
from importlib.util import LazyLoader, find_spec, module_from_spec

# SciPy reads every attribute of NumPy, which loads these. They are a twentieth of a small fit.
NUMPY_TOOLS = ("f2py", "testing")


def defer_numpy_tools() -> None:
    """They still load at their first use."""
    import numpy

    for name in NUMPY_TOOLS:
        spec = None if f"numpy.{name}" in sys.modules else find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            module = sys.modules[spec.name] = module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
