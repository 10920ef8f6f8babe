"""Since format 3, a pickle holds each of our objects as a kind, a format number and a dict of its fields.

It names no class of ours, only the two `restore` functions below. So classes may move, split or change their names,
and only `KINDS` has to follow. A change to the fields of a kind needs a new `FORMAT` and a step in `older.py`.
"""

from __future__ import annotations

import copyreg
import pickle
import types
from collections.abc import Iterable
from typing import Any, NoReturn, TypeVar

from . import older
from .kinds import KINDS, class_of

FORMAT = 4

_Record = TypeVar("_Record", bound=type)
_KIND_OF = {home: kind for kind, home in KINDS.items()}


def require_format(version: int) -> None:
    if version > FORMAT:
        raise RuntimeError(
            f"This was saved in format {version}, and this gpytorch_cgrf reads up to {FORMAT}. Upgrade it."
        )


def kind_of(cls: type) -> str | type:
    """The name under which a class is saved. A user's own class stands for itself."""
    module = cls.__module__.removeprefix("gpytorch_cgrf.")
    return _KIND_OF.get(f"{module}.{cls.__name__}", cls)


def restore(version: int, kind: str | type, *refusals: type) -> Any:
    """An empty object of a kind, which pickle then fills. Saved files name this function, so it must stay here."""
    require_format(version)
    cls: Any = class_of(kind) if isinstance(kind, str) else kind
    return cls.__new__(cls)


def restore_record(version: int, kind: str, fields: dict[str, Any]) -> Any:
    """The same for a named tuple."""
    require_format(version)
    return class_of(kind)(**fields)


def saved_record(cls: _Record) -> _Record:
    """A decorator for a named tuple that is saved, since that can have no base class."""

    def reduce(record: Any) -> tuple[Any, ...]:
        return restore_record, (FORMAT, kind_of(cls), record._asdict())

    cls.__reduce__ = reduce  # type: ignore[method-assign, assignment]
    return cls


def reduce_to_none(cache: Any) -> tuple[Any, ...]:
    """The ``__reduce__`` of an object that is made again when it is needed."""
    return type(None), ()


class Saved:
    """The base of every class whose objects are saved. It must come before any base from torch."""

    not_saved: tuple[str, ...] = ()
    """The attributes that are made again after loading."""

    def users_functions(self) -> Iterable[tuple[object, Any]]:
        """What the user gave that may be a lambda, each after what an error should call its owner."""
        return ()

    def __reduce__(self) -> tuple[Any, ...]:
        refusals = [_refusal(owner, function) for owner, function in self.users_functions() if _has_no_name(function)]
        return restore, (FORMAT, kind_of(type(self)), *refusals), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__() or {}
        fields = {name: value for name, value in state.items() if name not in self.not_saved}
        return {**fields, "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        version = fields.pop("_format", 2)
        require_format(version)
        if version < FORMAT:
            fields = older.converted(type(self), fields, version)
        set_fields = getattr(super(), "__setstate__", vars(self).update)
        set_fields(fields)


def _has_no_name(function: Any) -> bool:
    """Whether it is a lambda, or was defined inside another function. Pickle stores a function by its name."""
    return isinstance(function, types.FunctionType) and "<" in function.__qualname__


class _Refusal(type):
    """A class of this type makes `pickle` raise its docstring as an error.

    Copies go through ``__reduce__`` too, and so do cloudpickle and dill, which can store a lambda. None of them minds
    such a class, whereas raising at once would stop them all.
    """


def _raise(refusal: _Refusal) -> NoReturn:
    raise pickle.PicklingError(refusal.__doc__)


copyreg.pickle(_Refusal, _raise)


def _refusal(owner: object, function: types.FunctionType) -> _Refusal:
    message = (
        f"{owner} holds {function.__qualname__}, and a lambda or a local function cannot be pickled. "
        "Define it with def at the top level of a module, or as a torch.nn.Module. Or save the model's state_dict."
    )
    return _Refusal("Refusal", (), {"__doc__": message})
