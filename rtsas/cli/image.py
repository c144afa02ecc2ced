"""`rtsas image`: one patch with its phase, or the whole swath as a mosaic."""

from argparse import Namespace

from rtsas.cli.requests import focusing, map_frame, pair, survey_inputs, wants_cluster
from rtsas.errors import PARTLY_DONE, InputError
from rtsas.products import image, mosaic
from rtsas.reporter import Reporter


def main(args: Namespace, reporter: Reporter) -> int:
    if args.centre and not args.size:
        raise InputError("--centre needs --size; leave out both for the whole swath")
    is_campaign = len(args.surveys) > 1 or wants_cluster(args)
    return _patch(args, is_campaign, reporter) if args.size else _mosaic(args, is_campaign, reporter)


def _patch(args: Namespace, is_campaign: bool, reporter: Reporter) -> int:
    if is_campaign:
        raise InputError(
            "a patch is formed in one process from one survey, in whose frame --centre is; "
            "give one survey, and neither --workers nor --scheduler"
        )
    if args.out.suffix.lower() in mosaic.TIFF_SUFFIXES:
        raise InputError(f"{args.out}: a patch is HDF5; for a GeoTIFF, leave out --centre and --size")
    if args.crs or args.origin:
        raise InputError("--crs and --origin are for a mosaic; a patch is in the survey's own frame")
    request = image.ImageRequest(
        survey=args.surveys[0],
        centre_m=pair(args.centre),
        size_m=(args.size[0], args.size[1]),
        pixel_m=args.pixel,
        out=args.out,
        overwrite=args.overwrite,
        inputs=survey_inputs(args),
        focusing=focusing(args),
        sub_apertures=args.sub_apertures,
        entropy_heights=args.entropy_heights,
    )
    patch = image.run(request, reporter)
    files = " and ".join(map(str, request.outputs))
    rows, columns = patch.down_m.shape
    reporter.say(f"Wrote {files}: {rows} by {columns} pixels of {patch.pixel_m:g} m, from {patch.pings} pings")
    return 0


def _mosaic(args: Namespace, is_campaign: bool, reporter: Reporter) -> int:
    if args.sub_apertures or args.entropy_heights:
        raise InputError("--sub-apertures and --entropy-heights are for a patch; give its --size")
    if args.out.suffix.lower() not in mosaic.TIFF_SUFFIXES:
        raise InputError(f"{args.out}: a mosaic is a GeoTIFF, so name it .tif; for a patch, give --centre and --size")
    request = mosaic.MosaicRequest(
        args.surveys[0], args.out, args.overwrite, args.pixel, survey_inputs(args), focusing(args), map_frame(args)
    )
    if not is_campaign:
        result = mosaic.run(request, reporter)
        reporter.say(f"Wrote {args.out}: {result}")
        return 0
    from rtsas.campaign import mosaic as campaign
    from rtsas.campaign.cluster import ClusterChoice

    left_out = campaign.run(request, args.surveys, ClusterChoice(args.workers, args.scheduler), reporter).left_out
    return PARTLY_DONE if left_out else 0
