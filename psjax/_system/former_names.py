"""Keeping the argument names of earlier releases."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def formerly(**names: str) -> Callable[[F], F]:
    """Let a method also take its arguments by the names of the first release, given as old=new."""

    def decorate(method: F) -> Any:
        @functools.wraps(method)
        def renamed(*arguments: Any, **keywords: Any) -> Any:
            return method(*arguments, **{names.get(k, k): v for k, v in keywords.items()})

        vars(renamed)["former_names"] = names  # for the comparison with the releases
        return renamed

    return decorate
