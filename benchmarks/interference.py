"""How often the matched filter finds interference where there is none, and what taking it out costs.

    python -m benchmarks.interference [SURVEY...]

Prints the tables of docs/figures.md. Any surveys that are named must be free of interference.
"""

import sys
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from rtsas.tuning import tune_process

from .speed.common import by_turns, one_core

SCENES = "line", "swell", "circle", "shallow", "wreck"
SEEDS = 3
STRIDE = 4  # of a scenario's pings, one in so many is made, so that the whole scene is passed
TIMED_PINGS = 20


def ingested(messages: Iterable) -> Iterable:
    from rtsas.chain import Chain
    from rtsas.config import Config

    return (message for topic, message in Chain(Config(), "ingest").run(messages) if topic == "pings")


def false_alarms(pings: Iterable) -> tuple[int, int]:
    """The pings from which anything was taken, and all the pings."""
    from rtsas.config import MatchedFilterConfig
    from rtsas.signal.matched_filter import MatchedFilter

    stage = MatchedFilter(MatchedFilterConfig())
    touched = []
    for ping in pings:
        stage.mended.clear()
        stage.process(ping)
        touched.append(bool(stage.mended))
    return sum(touched), len(touched)


def scene_pings(name: str, gain: bool) -> Iterable:
    from rtsas.sim.hil.plan import make_plan
    from rtsas.sim.hil.scenario_file import find_scenario, read_scenario
    from rtsas.sim.scenario import Simulation

    file = read_scenario(path := find_scenario(Path(name)))
    for seed in range(SEEDS):
        sonar = replace(file.sonar, time_varying_gain=gain)
        scenario = make_plan(path, replace(file, seed=file.seed + seed, sonar=sonar)).scenario
        rig = replace(scenario.rig, ping_period_s=STRIDE * scenario.rig.ping_period_s)
        yield from ingested(Simulation(replace(scenario, rig=rig, pings=scenario.pings // STRIDE)).messages())


def cost(preset: str, flaws: tuple) -> tuple[float, float]:
    """The stage's seconds for a ping with both searches off, and with both on."""
    from rtsas.config import MatchedFilterConfig
    from rtsas.signal.matched_filter import MatchedFilter
    from rtsas.sim.scenario import Simulation
    from rtsas.sim.simulate import preset_scenario

    scenario = replace(preset_scenario(preset, 100, 0), engine="fast", flaws=flaws)
    pings = list(islice(ingested(Simulation(scenario).messages()), TIMED_PINGS))

    def process(stage: MatchedFilter) -> None:
        for ping in pings:
            stage.process(ping)

    stages = {str(on): MatchedFilter(MatchedFilterConfig(remove_tones=on, blank_impulses=on)) for on in (False, True)}
    seconds = by_turns({name: partial(process, stage) for name, stage in stages.items()}, 9)
    return seconds["False"] / len(pings), seconds["True"] / len(pings)


def main() -> None:
    tune_process()
    from rtsas.formats.survey import Survey
    from rtsas.sim.flaws.noise import Bursts, Shrimp, Tone

    one_core()
    tones = Tone(), Tone(4100, 10), Tone(-9300, drift_hz=100)
    cases = {"none": (), "100 snaps a second": (Shrimp(),), "a DVL's bursts": (Bursts(),), "three tones": tones}
    print("| interference | the stage's time over that with both searches off, `muscle` | `hisas` |")
    print("| --- | --- | --- |")
    for name, flaws in (cases | {"all of those": sum(cases.values(), ())}).items():
        times = (cost(preset, flaws) for preset in ("muscle", "hisas"))
        print(f"| {name} |", *(f"{on / off:.2f}x ({1e3 * on:.1f} ms) |" for off, on in times), flush=True)
    print("\n| scene | pings from which anything was taken |\n| --- | --- |")
    for path in map(Path, sys.argv[1:]):
        with Survey(path) as survey:
            print("| {} | {} of {} |".format(path.stem, *false_alarms(ingested(survey.messages()))), flush=True)
    for name, gain in (*((name, True) for name in SCENES), ("wreck", False)):
        what = f"`{name}`" + ("" if gain else ", without time-varying gain")
        print("| {} | {} of {} |".format(what, *false_alarms(scene_pings(name, gain))), flush=True)


if __name__ == "__main__":
    main()
