"""What makes numba's front end quicker while it compiles our kernels, with the same outcome."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import BuiltinFunctionType
from typing import Any

from numba.core import ir, types


@contextmanager
def taken() -> Iterator[None]:
    """For use under numba's compiler lock, so that no other thread meets the replacements."""
    with ExitStack() as stack:
        if gc.isenabled():  # It would take an eighth of the time.
            gc.disable()
            stack.callback(gc.enable)
        for owner, name, new in (
            (types.BaseFunction, "get_call_type", _remembering(types.BaseFunction.get_call_type)),
            (ir.Inst, "_rec_list_vars", _variables_in),
        ):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, new)
        yield


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """Type ``a + b`` and its like once for each pair of types. Numba tries dozens of templates."""
    known = {}

    def remembered(self: Any, context: Any, args: Any, kws: Any) -> Any:
        if kws or not isinstance(self.typing_key, BuiltinFunctionType | type):
            return resolve(self, context, args, kws)
        if (key := (self, context, *args)) not in known:
            signature = resolve(self, context, args, kws)
            if self.get_impl_key(signature) is not self.typing_key:
                return signature  # It is compiled from Python, with the flags of each caller.
            known[key] = signature
        return known[key]

    return remembered


_LEAVES = {str, int, float, bool, type(None), ir.Loc, BuiltinFunctionType}


def _variables_in(statement: Any, value: Any) -> list[Any]:
    """The variables that a statement names. Numba's own makes a million calls for `estimate`."""
    if isinstance(value, dict):
        value = value.values()
    elif not isinstance(value, (list, tuple)):
        value = (value,)
    found = []
    for part in value:
        if type(part) in _LEAVES:
            continue
        if isinstance(part, ir.Var):
            found.append(part)
        elif isinstance(part, ir.Inst):
            found += part.list_vars()
        elif isinstance(part, (dict, list, tuple)):
            found += _variables_in(statement, part)
    return found
