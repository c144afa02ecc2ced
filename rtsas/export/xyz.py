"""Soundings as lines of x, y and depth, with their coordinate system in a .prj file beside them."""

from pathlib import Path

import numpy as np

from rtsas.export.job import ExportJob


def write(job: ExportJob, path: Path) -> None:
    decimals = 9 if job.projection.crs.is_geographic else 3
    with path.open("w", encoding="ascii") as file:
        for batch in job.sounded_batches():
            table = np.column_stack([job.soundings_xy(batch), batch.depth_m])
            file.write(f"%.{decimals}f %.{decimals}f %.3f\n" * len(table) % tuple(table.ravel().tolist()))
    path.with_name(path.stem + ".prj").write_text(job.projection.wkt() + "\n", encoding="utf-8")
