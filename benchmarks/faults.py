"""The measured column of docs/faults.md: python benchmarks/faults.py [SEEDS]

Each fault of the test suite, on its four sites and over several seeds, in longer runs.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from tests.benches import bench, simulate
from tests.fault_table import ROWS, SITES, play

START_S, DURATION_S = 4300, 7000


def effects_ns(site, seed):
    return [play(row, site, seed, START_S, DURATION_S)[1] for row in ROWS]


def loss_ratios(names):
    tracking = {"method": "h2", "period_s": 1000}
    site = bench(names, ideal=True, receiver={"jitter_s": 1e-9}, tracking=tracking)
    clean_s, *lossy_s = (
        simulate(site, 50_000, 1, [{"kind": "message_loss", "share": share}]).summary(site).tracking_rms_s
        for share in (0, 0.05, 0.2)
    )
    return [value_s / clean_s for value_s in lossy_s]


def main():
    seeds = range(11, 11 + (int(sys.argv[1]) if len(sys.argv) > 1 else 3))
    with ProcessPoolExecutor(2) as pool:
        jobs = [pool.submit(effects_ns, site, seed) for site in SITES for seed in seeds]
        losses = {names: pool.submit(loss_ratios, names) for names in ("abc", "abcde")}
        worst_ns = np.array([job.result() for job in jobs]).reshape(len(SITES), len(seeds), -1).max(axis=1)
    print(f"{'Largest effect on a healthy clock, ns':56}" + "".join(f"{site:>9}" for site in SITES))
    for row, effects in zip(ROWS, worst_ns.T, strict=True):
        print(f"{row!s:56}" + "".join(f"{effect:9.1f}" for effect in effects))
    for names, job in losses.items():
        print(
            "{} clocks: tracking rms at 5 % loss {:.2f} times, at 20 % {:.2f} times".format(
                len(names), *job.result()
            )
        )


if __name__ == "__main__":
    main()
