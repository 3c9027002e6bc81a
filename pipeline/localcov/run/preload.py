"""Importing this does what a worker would otherwise do before its first chunk."""

from importlib import import_module

from numba.core.registry import cpu_target

for _name in (
    "distributed.nanny",
    "localcov.run.tasks",
    "localcov.numerics.simd",
    "scipy.ndimage",
    "zarr",
):
    import_module(_name)
cpu_target.typing_context.refresh()
cpu_target.target_context.refresh()
