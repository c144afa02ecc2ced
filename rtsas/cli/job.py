"""One job on a cluster, as a worker starts it: `python -m rtsas.cli.job ORDER`. Its folder is that of the order."""

import argparse
import io
import json
import shutil
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any

from rtsas.cli.children import tether
from rtsas.tuning import tune_process

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    tune_process()
    tether()

from rtsas.campaign.dispatch import HELP_ORDER, JOB_FAILED, PROGRESS
from rtsas.campaign.files import stamp
from rtsas.campaign.record import LineRecord
from rtsas.cli.campaign_inputs import PATH_FLAGS
from rtsas.cli.export import options_of
from rtsas.cli.process import add_exports, outcome, process_survey
from rtsas.errors import BAD_INPUT, InputError, RunError, printable, reason
from rtsas.formats.results import OWN_FILES, SOUNDINGS, SUMMARY, TIDE
from rtsas.formats.sources import open_source
from rtsas.formats.whole import secure, write_whole

_PROGRESS_S = 0.5
_RESULTS = "results"
#: Each file's size, what came of the line in words, and what the merge needs.
_Made = tuple[dict[str, int | None], str, dict[str, Any]]


def main(order_path: Path) -> int:
    try:
        carry_out(order_path)
    except (InputError, RunError, OSError) as error:
        print(reason(error).replace(f"{printable(order_path.parent / _RESULTS)}: ", ""), file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else JOB_FAILED
    return 0


def carry_out(order_path: Path) -> None:
    order = json.loads(order_path.read_text())
    folder = order_path.parent
    if order["command"] == "tomography":
        from rtsas.cli.tomography_jobs import carry_out_part

        return carry_out_part(order, order_path)
    survey = Path(order["survey"])
    staged = Path(order["staged"])
    if order_path.name == HELP_ORDER:
        from rtsas.campaign.sharing import Exchange

        return Exchange(folder, staged).help()
    flags = {name: value and Path(value) if name in PATH_FLAGS else value for name, value in order["flags"].items()}
    args = argparse.Namespace(**flags)
    imaging = order["command"] == "image"
    _check_unchanged(order["stamps"])
    with open_source(survey, args.navigation_csv) as source:
        positioned = source.positioned
        span_s = source.span_s
    out = staged if imaging else folder / _RESULTS
    with redirect_stderr(io.StringIO()) as told:
        if imaging:
            files, said, facts = _image(args, survey, folder, out)
        else:
            files, said, facts = _process(args, survey, folder, out, order["earlier"], span_s)
    _check_unchanged(order["stamps"])
    notes = [note.removeprefix("rtsas: ") for note in told.getvalue().splitlines()]
    LineRecord(order["key"], order["exports_key"], files, said, notes, facts | {"positioned": positioned}).write(
        out, folder
    )
    if not imaging:
        out.rename(staged)


def _check_unchanged(stamps: dict[str, str]) -> None:
    for path, expected in stamps.items():
        if stamp(Path(path)) != expected:
            raise InputError(f"{path}: has changed since the campaign began; run the command again")


@contextmanager
def _meter(folder: Path, label: str, pings: int) -> Iterator[Callable[[], None]]:
    done = 0
    due_s = 0.0

    def advance() -> None:
        nonlocal done, due_s
        done += 1
        if time.monotonic() > due_s:
            write_whole(folder / PROGRESS, str(done / max(pings, 1)).encode(), lasting=False)
            due_s = time.monotonic() + _PROGRESS_S

    yield advance


def _process(
    args: argparse.Namespace, survey: Path, folder: Path, out: Path, earlier: str | None, span_s: tuple[float, float]
) -> _Made:
    """With `earlier` results, only the exports are made again."""
    out.mkdir()
    if earlier:
        for name in set(OWN_FILES) - {TIDE}:
            shutil.copyfile(Path(earlier, name), out / name)
        add_exports(args, out, options_of(args, span_s))
    else:
        process_survey(args, survey, out, partial(_meter, folder))
    for path in out.iterdir():
        secure(path)
    names = [name for name in OWN_FILES if name != TIDE or args.tide is not None]
    files = {name: None if name == SOUNDINGS else (out / name).stat().st_size for name in names}
    return files, outcome(json.loads((out / SUMMARY).read_bytes())), {}


def _image(args: argparse.Namespace, path: Path, folder: Path, staged: Path) -> _Made:
    # Importing these loads the imaging kernels, which processing has no use for.
    from rtsas.campaign.sharing import Exchange, Method, read_tiles
    from rtsas.cli.image import mosaic_pixel_m, no_seafloor
    from rtsas.cli.looks import reading
    from rtsas.imaging.tiling import Tiler

    with reading(args, path, "", "", partial(_meter, folder)) as survey:
        tiler = Tiler(survey.config, pixel_m := mosaic_pixel_m(args, survey))
        batches = Exchange(folder, staged).lead(survey.pings, tiler, Method(survey.config, args.down, args.autofocus))
        survey.feed.mended.update(tiler.mended)
    if not any((tile.power >= 0).any() for batch in batches for tile in read_tiles(batch)):
        raise no_seafloor(path)
    first = survey.first
    facts = {
        "pixel_m": pixel_m,
        "start_m": (first.tx_m + first.shift_m).tolist(),
        "origin_deg": None if first.origin_deg is None else first.origin_deg.tolist(),
    }
    return {batch.name: batch.stat().st_size for batch in batches}, f"imaged in pixels of {pixel_m:g} m", facts


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
