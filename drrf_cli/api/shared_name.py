"""One name for both a parameter and a method, as `policy` is for an option and a command."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any


class Unset:
    """The method, where the parameter is None. It is false, and equal to None."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method
        update_wrapper(self, method)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.method(*arguments, **options)

    def __bool__(self) -> bool:
        return False

    def __eq__(self, other: object) -> bool:
        return other is None or isinstance(other, Unset)

    def __hash__(self) -> int:
        return hash(None)

    def __repr__(self) -> str:
        return "None"


class Named(str):
    """The method, where the parameter is a column's name. It is that name too."""

    method: Callable[..., Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.method(*arguments, **options)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


class SharedName:
    """Decorates the method. The parameter's plain value stays in the instance's `__dict__`."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __set__(self, instance: object, value: Any) -> None:
        value = None if isinstance(value, Unset) else value
        vars(instance)[self.method.__name__] = str(value) if isinstance(value, Named) else value

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self.method
        value, method = vars(instance).get(self.method.__name__), self.method.__get__(instance)
        if value is None:
            return Unset(method)
        if isinstance(value, str):
            value = Named(value)
            value.method = method
        return value
