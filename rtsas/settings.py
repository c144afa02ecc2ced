"""Kinds of setting, and how a TOML table becomes a dataclass of them."""

import difflib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

from rtsas.errors import InputError, naming

Reader = Callable[[Any, str, Path], Any]  # from the value as written, its full name, and the file's folder


@dataclass(frozen=True)
class Kinds:
    """Tables of several kinds, each with its own keys. The key `kind` says which one a table is."""

    classes: Mapping[str, type[Any]]
    default: str = ""

    def __call__(self) -> Any:
        return self.classes[self.default]()


def _setting(default: Any, read: Reader) -> Any:
    return field(default=default, metadata={"read": read})


def _refuse(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{name} is {value!r:.80}; it must be {wanted}")


def number(default: Any, low: float, high: float) -> Any:
    """A whole number if its default is one. A default of MISSING makes it required."""
    kind = int if type(default) is int else float

    def read(value: Any, name: str, _: Path) -> Any:
        if type(value) not in (int, kind) or not low <= value <= high:
            raise _refuse(name, value, f"{'a whole number' if kind is int else 'a number'} from {low:g} to {high:g}")
        return kind(value)

    return _setting(default, read)


def numbers(default: Any, low: float, high: float, count: int = 3) -> Any:
    def read(value: Any, name: str, _: Path) -> Any:
        fits = isinstance(value, list) and all(type(each) in (int, float) and low <= each <= high for each in value)
        if not fits or len(value) != count:
            words = {2: "two", 3: "three"}[count]
            raise _refuse(name, value, f"{words} numbers from {low:g} to {high:g}, in square brackets")
        return tuple(map(float, value))

    return _setting(default, read)


def whole_numbers(low: int, high: int) -> Any:
    def read(value: Any, name: str, _: Path) -> Any:
        given = value if isinstance(value, list) else [value]
        if not given or not all(type(each) is int and low <= each <= high for each in given):
            raise _refuse(name, value, f"whole numbers from {low} to {high}, in square brackets")
        return tuple(given)

    return _setting((), read)


def triple(limit: float) -> Any:
    return numbers((0.0, 0.0, 0.0), -limit, limit)


def switch(default: bool = False) -> Any:
    def read(value: Any, name: str, _: Path) -> Any:
        if not isinstance(value, bool):
            raise _refuse(name, value, "true or false, without quotes")
        return value

    return _setting(default, read)


def _chosen(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if (word := str(value).lower().replace("_", "-")) not in choices:
        raise _refuse(name, value, f"one of {', '.join(choices)}")
    return word


def choice(*choices: str) -> Any:
    """The first is the default."""
    return _setting(choices[0], lambda value, name, _: _chosen(value, name, choices))


def some_of(choices: tuple[str, ...], default: tuple[str, ...], prefix: str = "") -> Any:
    """Or any words with that `prefix`."""

    def read(value: Any, name: str, _: Path) -> Any:
        given = value if isinstance(value, list) else [value]
        return tuple(_chosen(each, name, (*choices, *_starting(prefix, given))) for each in given)

    return _setting(default, read)


def path(default: Any = "") -> Any:
    """Relative to the file."""

    def read(value: Any, name: str, folder: Path) -> Any:
        if not isinstance(value, str) or not value.isprintable() or (default is MISSING and not value):
            raise _refuse(name, value, "a path in quotes")
        return str(folder / os.path.expanduser(value)) if value else default  # noqa: PTH111 (Path's raises)

    return _setting(default, read)


def text(check: Callable[[str], object], default: Any = "") -> Any:
    """`check` raises InputError, in words that follow the setting's name. A default of MISSING makes it required."""

    def read(value: Any, name: str, _: Path) -> Any:
        if not isinstance(value, str):
            raise _refuse(name, value, "text in quotes")
        with naming(f"{name} is {value!r:.80}; "):
            check(value) if value != default else None
        return value

    return _setting(default, read)


def code() -> Any:
    """A class, in a file that is relative to this one or in an installed module."""

    def read(value: Any, name: str, folder: Path) -> Any:
        where, _, kind = value.rpartition(":") if isinstance(value, str) else ("", "", "")
        is_module = all(part.isidentifier() for part in where.split("."))
        if not (kind.isidentifier() and (where.endswith(".py") or is_module)):
            raise _refuse(name, value, 'as "file.py:Class" or "package.module:Class"')
        return f"{path().metadata['read'](where, name, folder)}:{kind}" if where.endswith(".py") else value

    return _setting(MISSING, read)


def any_table() -> Any:
    """Kept as pairs."""
    return _setting((), lambda value, name, _: tuple(_table(value, name).items()))


def named_texts(names: tuple[str, ...], check: Callable[[str], object], prefix: str) -> Any:
    """A table of texts, kept as pairs. Any name with that `prefix` will do too."""
    each_text = text(check, MISSING).metadata["read"]

    def read(value: Any, name: str, folder: Path) -> Any:
        known = *names, *_starting(prefix, _table(value, name))
        keys = {key: _known(key, known, f"{name}.", "-") for key in value}
        return tuple((keys[key], each_text(each, f"{name}.{key}", folder)) for key, each in value.items())

    return _setting((), read)


def table(kind: type[Any] | Kinds) -> Any:
    return _setting(kind(), lambda value, name, folder: build(kind, _table(value, name), f"{name}.", folder))


def tables(kind: type[Any] | Kinds, most: int) -> Any:
    def read(value: Any, name: str, folder: Path) -> Any:
        value = [value] if isinstance(value, dict) else value
        if not isinstance(value, list) or len(value) > most:
            raise InputError(f"{name} must be up to {most} tables, each written [[{name}]]")
        return tuple(build(kind, _table(each, name), f"{name}[{n}].", folder) for n, each in enumerate(value, 1))

    return _setting((), read)


def build(kind: type[Any] | Kinds, written: dict[str, Any], prefix: str, folder: Path) -> Any:
    if isinstance(kind, Kinds):
        key = next((word for word in written if word.lower() == "kind"), "kind")
        written = dict(written)
        if key not in written and not kind.default:
            raise InputError(f"{prefix}kind is missing; it must be one of {', '.join(kind.classes)}")
        chosen = _chosen(written.pop(key, kind.default), f"{prefix}kind", tuple(kind.classes))
        for word in written:
            owners = [name for name, each in kind.classes.items() if word in each.__dataclass_fields__]
            if owners and chosen not in owners:
                raise InputError(f'{prefix}{word} goes with kind = "{owners[0]}", and this one is "{chosen}"')
        kind = kind.classes[chosen]
    known = {spec.name: spec for spec in fields(kind) if spec.metadata}
    values = {}
    for word, value in written.items():
        if (key := _known(word, tuple(known), prefix, "_")) in values:
            raise InputError(f"{prefix}{key} is given twice")
        values[key] = known[key].metadata["read"](value, prefix + key, folder)
    for key, spec in known.items():
        if spec.default is MISSING and key not in values:
            raise InputError(f"{prefix}{key} is missing")
    return kind(**values)


def _starting(prefix: str, words: Iterable[Any]) -> list[str]:
    return [each for word in words if prefix and (each := str(word).lower().replace("_", "-")).startswith(prefix)]


def _table(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, written [{name}]")
    return value


def _known(word: str, names: tuple[str, ...], prefix: str, joiner: str) -> str:
    if (key := word.lower().replace("-", joiner).replace("_", joiner)) in names:
        return key
    close = difflib.get_close_matches(key, names, n=1)
    hint = f"did you mean {prefix}{close[0]}?" if close else f"the choices are {', '.join(names)}"
    raise InputError(f"{prefix}{word} is not a setting; {hint}")
