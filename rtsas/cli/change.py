"""`rtsas change`."""

from argparse import Namespace

from rtsas.cli.passes import pass_selection
from rtsas.cli.requests import map_frame, pair
from rtsas.products import change
from rtsas.products.selection import Area
from rtsas.reporter import Reporter

_CHANGES_SHOWN = 5


def main(args: Namespace, reporter: Reporter) -> int:
    request = change.ChangeRequest(
        passes=pass_selection(args, args.aligned),
        out=args.out,
        window=args.window,
        overwrite=args.overwrite,
        area=Area.of(pair(args.centre), pair(args.size), "all that the passes share"),
        cell_m=args.cell,
        frame=map_frame(args),
    )
    found = change.run(request, reporter)
    reporter.say(
        f"Judged {found.judged_m2:.1f} of the {found.seen_m2:.1f} m² that both passes see, "
        f"for changes of {found.smallest_m2:.2g} m² or more"
    )
    for each in found.changes[:_CHANGES_SHOWN]:
        north_m, east_m = each.centre_m
        reporter.say(f"Changed: {each.area_m2:.2g} m² at north {north_m:.2f}, east {east_m:.2f}")
    reporter.say(f"Wrote {found.geotiff} in {found.crs}, and {found.listing}, which lists {len(found.changes)}")
    return 0
