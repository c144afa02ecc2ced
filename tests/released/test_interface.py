"""The public names, fields, flags, topics and settings, a line for each. A released line stays true for good.

To record what a change adds: python tests/released/test_interface.py >> tests/released/interface.txt
"""

import inspect
import re
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path

import rtsas
from rtsas.bus.status import STATUS_TOPIC
from rtsas.chain import DATA_TOPICS, TOPICS
from rtsas.cli.parser import build_parser
from rtsas.config import Config
from rtsas.names import NODES
from rtsas.nodes import monitor
from rtsas.settings import Kinds
from rtsas.sim.hil.scenario_file import ScenarioFile

SNAPSHOT = Path(__file__).with_name("interface.txt")
MANUAL = (Path(__file__).parents[2] / "docs/python.md").read_text()


def arguments(name, function):
    for n, each in enumerate(inspect.signature(function).parameters.values()):
        place = "by keyword" if each.kind is each.KEYWORD_ONLY else f"at {n}"
        stars, default = "*" * (each.kind is each.VAR_POSITIONAL), f"={each.default}" * (each.default is not each.empty)
        yield f"{name}({stars}{each.name}{default}) {place}"


def python():
    listed = set(re.findall(r"`(\w+)`", MANUAL.partition("## Messages")[2]))
    for name, each in ((name, getattr(rtsas, name)) for name in rtsas.__all__):
        yield f"rtsas.{name}"
        if is_dataclass(each):
            public = [field.name for field in fields(each) if field.name in listed or each is rtsas.Status]
            yield from (f"field {name}.{field}" for field in public)
        elif inspect.isfunction(each):
            yield from arguments(f"rtsas.{name}", each)
        else:
            for member, value in vars(each).items():
                if not member.startswith("_") or member in ("__enter__", "__iter__", "__aiter__"):
                    yield f"rtsas.{name}.{member}"
                    yield from arguments(f"rtsas.{name}.{member}", value) if inspect.isfunction(value) else ()


def commands():
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        yield f"command {name}"
        for action in command._actions:
            if action.help != "==SUPPRESS==" and action.dest != "help":
                flag = (action.option_strings or [action.metavar])[0]
                count = 1 if action.nargs is None else action.nargs
                yield f"command {name} {flag} takes {count}, " + (
                    "required" if action.required else f"{action.default}"
                )
                yield from (f"command {name} {flag} {choice}" for choice in action.choices or ())


def settings(kind, prefix):
    if isinstance(kind, Kinds):
        for name, each in kind.classes.items():
            yield from settings(each, f"{prefix}{name}.")
        return
    for field in (each for each in fields(kind) if each.metadata):
        known = inspect.getclosurevars(field.metadata["read"]).nonlocals
        if isinstance(inner := known.get("kind"), Kinds) or is_dataclass(inner):
            yield from settings(inner, f"{prefix}{field.name}.")
        else:
            yield f"{prefix}{field.name} = {'required' if field.default is MISSING else repr(field.default)}"
            yield from (f"{prefix}{field.name} may be {choice}" for choice in known.get("choices", ()))


def current():
    metrics = monitor._GAUGES | monitor._COUNTERS | monitor._CAUSES
    return {
        *python(),
        *commands(),
        *settings(Config, "setting "),
        *settings(ScenarioFile, "scenario "),
        *(f"node {name} at bus.first_port + {n}" for n, name in enumerate(NODES, 1)),
        *(f"topic {name} from {TOPICS[name].publisher}: {TOPICS[name].types[0].__name__}" for name in DATA_TOPICS),
        f"topic {STATUS_TOPIC}",
        *(f"metric rtsas_{name}" for name, _ in metrics.values()),
    }


def test_nothing_released_has_gone_and_nothing_is_public_by_accident():
    released, now = set(SNAPSHOT.read_text().splitlines()), current()
    assert not released - now, "a released interface has changed"
    assert not now - released, "if these are meant to be public for good, add them to the snapshot"


def test_the_manual_has_every_public_name():
    assert [name for name in rtsas.__all__ if not re.search(rf"`{name}[`(]", MANUAL)] == []


if __name__ == "__main__":
    print(*sorted(current() - set(SNAPSHOT.read_text().splitlines())), sep="\n")
