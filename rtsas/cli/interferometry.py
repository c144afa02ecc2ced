"""`rtsas interferometry`."""

from argparse import Namespace
from dataclasses import fields

from rtsas.cli.requests import focusing, map_frame, pair, survey_inputs
from rtsas.interferometry.options import InterferometryOptions
from rtsas.products import fine_depth
from rtsas.products.selection import Area
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    options = InterferometryOptions(**{each.name: getattr(args, each.name) for each in fields(InterferometryOptions)})
    request = fine_depth.FineDepthRequest(
        surveys=tuple(args.surveys),
        out=args.out,
        overwrite=args.overwrite,
        area=Area.of(pair(args.centre), pair(args.size), "the whole swath"),
        cell_m=args.cell,
        tide=args.tide,
        levelling=args.levelling,
        inputs=survey_inputs(args),
        focusing=focusing(args),
        options=options,
        frame=map_frame(args),
    )
    found = fine_depth.run(request, reporter)
    reporter.say(f"Wrote {found.geotiff} and {found.las}: {found.cells} cells of {found.cell_m:g} m, in {found.crs}")
    return 0
