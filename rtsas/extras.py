"""Libraries that the core does without."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from rtsas.errors import InputError


def advice(name: str = "export") -> str:
    return f"install rtsas with its {name} extra: pip install '.[{name}]' in its folder"


def installed(*modules: str) -> bool:
    return all(find_spec(module) for module in modules)


def extra(module: str, purpose: str, name: str = "export") -> Any:
    """The module, or a refusal that names the extra which brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {error.name or module}; {advice(name)}") from None
