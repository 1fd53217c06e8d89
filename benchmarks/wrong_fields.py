"""Every numeric field of both messages, with wrong values: python benchmarks/wrong_fields.py [SEEDS]

It fails if a case breaks a promise of tests/wrong_fields.py.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.wrong_fields import LIMITS_NS, SITES, cases, play


def main():
    seeds = range(1, 1 + (int(sys.argv[1]) if len(sys.argv) > 1 else 3))
    failed = 0
    with ProcessPoolExecutor(2) as pool:
        for messages in LIMITS_NS:
            drawn = [case for site in SITES for seed in seeds for case in cases(site, seed, messages)]
            effects_ns = {}
            for case, (effects_ns[case], failures) in zip(drawn, pool.map(play, drawn), strict=True):
                if failures:
                    failed += 1
                    print(f"FAILED {case}: {effects_ns[case]:.1f} ns; {', '.join(failures)}", flush=True)
            for sender in ("a", "supervisor"):
                own = [case for case in drawn if case.sender == sender]
                worst = max(own, key=effects_ns.get)
                print(f"worst of {len(own)}: {effects_ns[worst]:.1f} ns, when in a {worst}", flush=True)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
