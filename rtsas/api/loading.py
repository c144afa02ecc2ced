"""Finds the class that a [[node]] table names, and says in one line what is wrong with it."""

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import FrameType, ModuleType

from rtsas.api.node import Node
from rtsas.chain import check_topics, topics_on_offer
from rtsas.config import Config, NodeConfig
from rtsas.errors import InputError, naming


def node_class(own: NodeConfig, config: Config) -> type[Node]:
    """Runs its module, and makes no instance."""
    where, _, name = own.code.rpartition(":")
    with blaming(own):
        kind = getattr(_run_file(Path(where)) if where.endswith(".py") else import_module(where), name, None)
        if not (isinstance(kind, type) and issubclass(kind, Node)):
            raise InputError(f"{where} has no subclass of rtsas.Node named {name}")
        if not isinstance(kind.inputs, tuple | list):
            raise InputError(f'{name}.inputs must be a tuple, such as ("navigation",)')
        with naming(f"{name}.inputs: "):
            offered = topics_on_offer(config)  # only earlier tables' nodes, so that none can feed itself
            check_topics(kind.inputs, offered[: offered.index(own.name)])
        if kind.process is Node.process:
            raise InputError(f"{name} has no method named process")
        for method in (kind.process, kind.end_survey, kind.alarms, kind.close):
            if inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method):
                raise InputError(f"{name}.{method.__name__} must be a plain method, not an async one")
        if not (kind.max_wait_s is None or (isinstance(kind.max_wait_s, int | float) and kind.max_wait_s > 0)):
            raise InputError(f"{name}.max_wait_s must be a number over 0")
        try:
            inspect.signature(kind).bind(**dict(own.settings))
        except TypeError as error:
            raise InputError(f"its settings do not suit {name}: {error}") from None
    return kind


@contextmanager
def blaming(own: NodeConfig) -> Iterator[None]:
    """A fault in the user's code is bad input."""
    with naming(f"{own.name}: "):
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            file = own.code.rpartition(":")[0]
            lines = [line for frame, line in traceback.walk_tb(error.__traceback__) if _is_in(frame, file)]
            place = f"{file}, line {lines[-1]}: " if lines else ""
            raise InputError(f"{place}{type(error).__name__}: {error}") from None


def _is_in(frame: FrameType, file_or_module: str) -> bool:
    return file_or_module in (frame.f_code.co_filename, frame.f_globals.get("__name__"))


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    spec = spec_from_file_location(f"own_{path.stem}", path)
    assert spec
    assert spec.loader
    sys.path.append(str(path.parent))  # for the modules beside it, which must hide none of ours
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
