"""The products that are formed from images, in the caller's process."""

from collections.abc import Iterable
from dataclasses import asdict
from numbers import Real
from typing import Any

from rtsas import arguments
from rtsas.api.calls import called_from_python, stretch, survey_inputs
from rtsas.api.values import FilePath, choice, number, optional_number, optional_pair, pair, path, paths_of, switch
from rtsas.formats.patch import ImagePatch
from rtsas.interferometry.options import FILTERS, InterferometryOptions
from rtsas.products import align as align_product
from rtsas.products import image as image_product
from rtsas.products import mosaic as mosaic_product
from rtsas.products.mapping import MapFrame
from rtsas.products.passes import PassSelection
from rtsas.products.selection import Area, Focusing, Stretch
from rtsas.water.tide import MAX_HEIGHT_M


def image(
    survey: FilePath,
    centre_m: Iterable[float],
    size_m: Iterable[float],
    *,
    pixel_m: float | None = None,
    start_s: float = 0.0,
    stop_s: float | None = None,
    head: str | None = None,
    navigation: str = "sonar",
    down_m: float | None = None,
    autofocus: bool = False,
    config: FilePath | None = None,
    navigation_csv: FilePath | None = None,
    sound_speed: FilePath | None = None,
    cast: int | None = None,
) -> ImagePatch:
    """The complex image that `rtsas image --centre --size` would write. Both are north and east, in metres."""
    with called_from_python() as reporter:
        request = image_product.ImageRequest(
            survey=path("survey", survey),
            centre_m=pair("centre_m", centre_m, arguments.COORDINATE_M),
            size_m=pair("size_m", size_m, arguments.LENGTH_M),
            pixel_m=optional_number("pixel_m", pixel_m, arguments.LENGTH_M),
            inputs=survey_inputs(config, navigation_csv, sound_speed, cast),
            focusing=_focusing(stretch(start_s, stop_s), head, navigation, down_m, autofocus),
        )
        return image_product.run(request, reporter)


def mosaic(
    survey: FilePath,
    out: FilePath,
    *,
    pixel_m: float | None = None,
    start_s: float = 0.0,
    stop_s: float | None = None,
    head: str | None = None,
    navigation: str = "sonar",
    down_m: float | None = None,
    autofocus: bool = False,
    crs: str | int | None = None,
    origin_deg: Iterable[float] | None = None,
    config: FilePath | None = None,
    navigation_csv: FilePath | None = None,
    sound_speed: FilePath | None = None,
    cast: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes one survey's whole swath as the GeoTIFF `out`. Returns its `crs`, `pixel_m`, `width` and `height`."""
    with called_from_python() as reporter:
        request = mosaic_product.MosaicRequest(
            survey=path("survey", survey),
            out=path("out", out),
            overwrite=switch("overwrite", overwrite),
            pixel_m=optional_number("pixel_m", pixel_m, arguments.LENGTH_M),
            inputs=survey_inputs(config, navigation_csv, sound_speed, cast),
            focusing=_focusing(stretch(start_s, stop_s), head, navigation, down_m, autofocus),
            frame=_map_frame(crs, origin_deg),
        )
        return asdict(mosaic_product.run(request, reporter))


def fine_depth(
    surveys: FilePath | Iterable[FilePath],
    out: FilePath,
    *,
    centre_m: Iterable[float] | None = None,
    size_m: Iterable[float] | None = None,
    cell_m: float | None = None,
    tide: float | FilePath | None = None,
    filter: str = InterferometryOptions.filter,
    window: int = InterferometryOptions.window,
    min_coherence: float = InterferometryOptions.min_coherence,
    start_s: float = 0.0,
    stop_s: float | None = None,
    head: str | None = None,
    navigation: str = "sonar",
    down_m: float | None = None,
    autofocus: bool = False,
    crs: str | int | None = None,
    origin_deg: Iterable[float] | None = None,
    config: FilePath | None = None,
    navigation_csv: FilePath | None = None,
    sound_speed: FilePath | None = None,
    cast: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes the files of `rtsas interferometry` into the folder `out`, from one survey or several.

    Returns the paths `geotiff` and `las`, their `crs` and `cell_m`, and the count of `cells` that have a depth.
    """
    with called_from_python() as reporter:
        from rtsas.products import fine_depth as product  # which needs the export extra

        centre = optional_pair("centre_m", centre_m, arguments.COORDINATE_M)
        size = optional_pair("size_m", size_m, arguments.LENGTH_M)
        options = InterferometryOptions(
            filter=choice("filter", filter, FILTERS),
            window=number("window", window, arguments.WINDOW_PIXELS),
            min_coherence=number("min_coherence", min_coherence, arguments.MIN_COHERENCE),
        )
        request = product.FineDepthRequest(
            surveys=paths_of("surveys", surveys),
            out=path("out", out),
            overwrite=switch("overwrite", overwrite),
            area=Area.of(centre, size, "the whole swath"),
            cell_m=optional_number("cell_m", cell_m, arguments.CELL_M),
            tide=_tide(tide),
            inputs=survey_inputs(config, navigation_csv, sound_speed, cast),
            focusing=_focusing(stretch(start_s, stop_s), head, navigation, down_m, autofocus),
            options=options,
            frame=_map_frame(crs, origin_deg),
        )
        return asdict(product.run(request, reporter))


def align(
    surveys: Iterable[FilePath],
    out: FilePath,
    *,
    search_m: float | None = None,
    down_m: float | None = None,
    config: FilePath | None = None,
    sound_speed: FilePath | None = None,
    cast: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes each pass's navigation, in the first one's frame, into the folder `out`. Returns alignment.json."""
    with called_from_python() as reporter:
        passes = PassSelection(
            surveys=paths_of("surveys", surveys),
            inputs=survey_inputs(config, None, sound_speed, cast),
            down_m=optional_number("down_m", down_m, arguments.DEPTH_M),
            search_m=optional_number("search_m", search_m, arguments.SEARCH_M),
        )
        return align_product.run(
            align_product.AlignRequest(passes, path("out", out), switch("overwrite", overwrite)), reporter
        )


def _focusing(when: Stretch, head: str | None, navigation: Any, down_m: Any, autofocus: bool) -> Focusing:
    return Focusing(
        stretch=when,
        head=head,
        navigation=choice("navigation", navigation, arguments.NAVIGATIONS),
        down_m=optional_number("down_m", down_m, arguments.DEPTH_M),
        autofocus=switch("autofocus", autofocus),
    )


def _map_frame(crs: str | int | None, origin_deg: Any) -> MapFrame:
    return MapFrame(None if crs is None else str(crs), optional_pair("origin_deg", origin_deg, arguments.DEGREES))


def _tide(given: Any) -> str | None:
    """As the flag has it: a height in plain decimals, or a table's name."""
    if isinstance(given, Real):
        return f"{number('tide', given, arguments.Bounds(-MAX_HEIGHT_M, MAX_HEIGHT_M)):.9f}"
    return None if given is None else str(path("tide", given))
