"""`make bench` prints the table, and ARGS can name its parts."""

import os
import sys
import time

import proxflow
from benchmarks.serving import serving
from benchmarks.speed import (
    densities,
    filters,
    first_start,
    gaussian_filters,
    growth,
    parts,
    path_filters,
    paths,
    service,
    tables,
)

PARTS = {
    part.__name__: part
    for part in (
        *(densities.default_job, densities.stepwise_job, densities.one_update, densities.fine_density),
        *(paths.paths, paths.heston, paths.dimers, paths.decision, paths.rare_chance),
        *(paths.threshold, tables.long_table),
        *(filters.particle_filter, filters.smoothing, filters.tracks),
        *(gaussian_filters.kalman, gaussian_filters.nile, gaussian_filters.unscented, gaussian_filters.kalman_step),
        *(path_filters.epidemic, path_filters.epidemic_fit, path_filters.ensemble_kalman),
        gaussian_filters.kalman_growth,
        *(growth.tenfold, growth.scaling, service.new_model, service.two_workers, first_start.cold_start),
        *(parts.one_large_job, parts.cost_of_a_part),
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part called {', '.join(sorted(unknown))}. Choose from {', '.join(PARTS)}.")
    began = time.monotonic()
    proxflow.warm_up()
    print("| Work | proxflow | Beside | Result |\n| --- | --- | --- | --- |")
    with serving() as url, proxflow.Client(url) as connection:
        for name in sys.argv[1:] or PARTS:
            for row in PARTS[name](connection):
                print(f"| {' | '.join(row)} |", flush=True)
    print(f"\n{os.cpu_count()} cores, {time.monotonic() - began:.0f} s")
