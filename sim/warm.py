"""Compiles the kernels that a scene would otherwise compile as it first needs them. `make install` runs it."""

from dataclasses import replace

from .hil.plan import make_plan
from .hil.scenario_file import SHIPPED, read_scenario
from .scenario import Simulation

if __name__ == "__main__":
    for _name, _engine in ("wreck.toml", "fast"), ("shallow.toml", "exact"):
        _scenario = make_plan(SHIPPED / _name, read_scenario(SHIPPED / _name)).scenario
        list(Simulation(replace(_scenario, pings=1, engine=_engine)).messages())
