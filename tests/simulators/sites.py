"""Small scenarios, written to files as a user would."""

from pathlib import Path

import tomli_w

from simulators.world.scenario import load_scenario

PAPER = Path(__file__).resolve().parents[2] / "examples" / "paper.toml"

# Each link is the clock that reads it, then the far end. Capitals are receivers.
GRAPHS = {
    "line, both ends measure": "ab ba bc cb aG cH",
    "ring, one counter a pair": "ab bc cd da bG",
    "star, read by the hub": "ab ac ad aG dH",
    "mesh, some pairs twice": "ab ba bc ca cd dc ed be aG cH eK",
    "one clock": "aG aH",
}


def site_document(links, *, method="h2", interval_s=1.0, period_epochs=10, **receiver):
    """Every clock, receiver and counter has its own noise, so that a mix-up shows."""
    names = sorted(set(links.replace(" ", ""))) or ["a"]
    clocks, receivers = [n for n in names if n.islower()], [n for n in names if n.isupper()]
    return {
        "name": "test",
        "interval_s": interval_s,
        "tracking": {"method": method, "period_s": period_epochs * interval_s},
        "clocks": {
            name: {"white_fm": (1 + n) * 6e-11, "random_walk_fm": 4e-13 / (1 + n)}
            for n, name in enumerate(clocks)
        },
        "receivers": {
            name: {"white_fm": (1 + n) * 1e-12, "random_walk_fm": 1e-16, **receiver}
            for n, name in enumerate(receivers)
        },
        "links": [
            {"at": at, "to": to, "noise_s": (1 + n) * (2e-10 if to.isupper() else 2e-11)}
            for n, (at, to) in enumerate(links.split())
        ],
    }


def write_scenario(folder, site, epochs=300, **truth):
    (folder / "site.toml").write_text(tomli_w.dumps(site))
    document = {"site": "site.toml", "duration_s": epochs * site["interval_s"], **truth}
    (folder / "scenario.toml").write_text(tomli_w.dumps(document))
    return folder / "scenario.toml"


def make_scenario(folder, site, epochs=300, **truth):
    return load_scenario(write_scenario(folder, site, epochs, **truth))
