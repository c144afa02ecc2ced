"""The flags that `align`, `change` and `tomography` share."""

from argparse import Namespace
from pathlib import Path

from rtsas.products.passes import PassReader, PassSelection
from rtsas.products.source import SurveyInputs
from rtsas.reporter import SILENT


def pass_selection(args: Namespace, aligned: Path | None) -> PassSelection:
    return PassSelection(
        surveys=(args.first, *args.others),
        inputs=SurveyInputs(config=args.config, sound_speed=args.sound_speed, cast=args.cast),
        down_m=args.down,
        search_m=args.search,
        autofocus=args.autofocus,
        entropy_heights=args.entropy_heights,
        aligned=aligned,
    )


class Passes(PassReader):
    """The passes that a command line names. tests/released opens each release's alignment through this."""

    def __init__(self, args: Namespace, scratch: Path, fewest: int) -> None:
        super().__init__(pass_selection(args, args.aligned), scratch, SILENT, fewest)
