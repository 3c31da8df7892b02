"""Every linear method on field data, in the study that `init` writes: its verdict and the range of its image."""

import argparse
import logging
from pathlib import Path

import numpy as np

import gpu_coda as gc
from gpu_coda.common.variables import find_record, read_record
from gpu_coda.inference.verdict import Support
from gpu_coda.methods.site_terms import SiteTerms
from gpu_coda.report.shown import shown_in
from scripts.tables import header, row
from scripts.uniform_media import METHODS, ratios_to_mean

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help="as `gpu-coda init` wrote it")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    images = gc.run(options.study, changes={"methods": METHODS})
    header("Method", "Band", "Verdict", "Over its mean", "Stations' share of the variance", "Seconds")
    for method in METHODS:
        for shown in shown_in(method, images[method]):
            ratios = ratios_to_mean(shown)
            terms = find_record(SiteTerms, shown.image)
            row(
                method,
                shown.band,
                read_record(Support, shown.image).in_words,
                f"{np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f}",
                f"{terms.station_share:.0%}" if terms else "",
                f"{float(shown.image.time_s):.0f}",
            )
