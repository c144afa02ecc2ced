"""`rtsas tomography`."""

from argparse import Namespace

from rtsas.campaign import tomography as campaign
from rtsas.campaign.cluster import ClusterChoice
from rtsas.cli.passes import pass_selection
from rtsas.cli.requests import pair, wants_cluster
from rtsas.errors import PARTLY_DONE
from rtsas.products import tomography
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    request = tomography.TomographyRequest(
        passes=pass_selection(args, args.aligned),
        out=args.out,
        sub_apertures=args.sub_apertures,
        overwrite=args.overwrite,
        centre_m=pair(args.centre),
        size_m=pair(args.size),
        height_m=args.height,
        beamformer=args.beamformer,
        map_drift=args.map_drift,
    )
    if wants_cluster(args):
        result = campaign.run(request, ClusterChoice(args.workers, args.scheduler), reporter)
    else:
        result = tomography.run(request, reporter)
    volume = result.volume
    heights, rows, columns = volume.image.shape
    reporter.say(
        f"Wrote {', '.join(tomography.FILES)} in {args.out}: {heights} heights of {rows} by {columns} voxels, "
        f"each {volume.grid.pixel_m:g} m wide and {volume.down_m[1] - volume.down_m[0]:.3g} m high"
    )
    return 0 if result.complete else PARTLY_DONE
