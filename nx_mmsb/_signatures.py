"""Signatures as `help` shows them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def plain_signature(function: Function) -> Function:
    """Show the names and the defaults alone. The types stay for checkers, and in the docstring."""
    parameters = inspect.signature(function).parameters.values()
    shown = [x.replace(annotation=x.empty) for x in parameters if x.name != "unknown"]
    function.__dict__["__signature__"] = inspect.Signature(shown)
    return function
