"""The cores among peers whose messages are well formed, and otherwise anything at all."""

import functools
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from clockchoir.protocol.messages import Broadcast, Estimate
from simulators.engines.cores import CoresEngine
from tests.benches import DMTD, bench, scattered, scenario

MAX_STEER = 4e-8
SA45S_MAX_CHANGE = 2e-8
SCHEMAS = {model: model.model_json_schema() for model in (Estimate, Broadcast)}
NAMES = ["a", "b", "c", "ga", "gc", "supervisor", "", "a\nstranger"]


def arbitrary(rng, schema, definitions, epoch):
    """A value that the schema allows, with a leaning to its ends and to what is nearly true."""
    more = functools.partial(arbitrary, rng, definitions=definitions, epoch=epoch)
    match schema:
        case {"$ref": reference}:
            return more(definitions[reference.rpartition("/")[2]])
        case {"anyOf": choices}:
            return more(rng.choice(choices))
        case {"const": value}:
            return value
        case {"enum": values}:
            return rng.choice(values)
        case {"properties": properties}:
            return {key: more(part) for key, part in properties.items()}
        case {"additionalProperties": part}:
            return {name: more(part) for name in rng.sample(NAMES, rng.randrange(len(NAMES)))}
        case {"items": _}:
            return rng.sample(NAMES, rng.randrange(len(NAMES)))
        case {"type": "string"}:
            return rng.choice(NAMES)
        case {"type": "boolean"}:
            return rng.random() < 0.5
        case {"type": "null"}:
            return None
        case {"type": "integer"}:
            low, high = schema.get("minimum", -(10**400)), schema.get("maximum", 10**400)
            return min(high, max(low, rng.choice([low, high, 0, 1, epoch + rng.randint(-25, 4)])))
    low, high = schema.get("minimum", -1.7e308), schema.get("maximum", 1.7e308)
    size = rng.choice([high, high, 0.0, 5e-324, 10 ** rng.uniform(-12, -3)])
    return min(high, max(low, rng.choice([-1, 1]) * size))


def tamper(rng, document, schema, definitions, epoch, share):
    """Replaces about that share of the fields."""
    schema = schema["anyOf"][0] if "anyOf" in schema else schema
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    for key, value in document.items():
        part = schema.get("properties", {}).get(key) or schema["additionalProperties"]
        # Each field draws from its own stream, so that a lie stays the same from epoch to epoch.
        own = random.Random(rng.random())
        if own.random() < share and key != "clock":
            document[key] = arbitrary(own, part, definitions, epoch)
        elif isinstance(value, dict):
            tamper(own, value, part, definitions, epoch, share)


def run_among_liars(seed):
    rng = random.Random(seed)
    site = bench(
        shape=rng.choice(["ring", "line", "star"]),
        beside=rng.choice(["ac", "a", ""]),
        link=rng.choice([None, None, DMTD]),
        clock={"max_steer": MAX_STEER},
        tracking={"method": rng.choice(["allan", "allan", "h2", "edge", "off"])},
    )
    cold = {name: start | {"warm_up_s": 2} for name, start in scattered(site, seed, 2e-8, 1e-10).items()}
    engine = CoresEngine(scenario(site, 1000, seed, clocks=rng.choice([{}, cold])))
    liars = rng.sample(["a", "b", "c", "supervisor"], rng.choice([1, 1, 2, 4]))
    share, lasts = rng.choice([0.05, 0.15, 0.4, 1]), rng.choice([1, 5, 30])
    start, honest_send = rng.choice([0, 25, 60]), engine._network.send

    def send(sender, listeners, message):
        epoch = engine.epoch
        if sender in liars and start <= epoch < start + 90:
            document, schema = message.model_dump(mode="json"), SCHEMAS[type(message)]
            lie = random.Random(f"{seed} {sender} {epoch // lasts}")
            tamper(lie, document, schema, schema["$defs"], epoch, share)
            message = type(message).model_validate(document, strict=False)
        honest_send(sender, listeners, message)

    engine._network.send = send
    steers = dict.fromkeys(site.clocks, 0.0)
    for _ in range(start + 130):
        engine.advance(1)
        engine.supervisor.save()
        for name, station in engine.stations.items():
            assert abs(station.steer) <= MAX_STEER * (1 + 1e-9)
            assert abs(station.steer - steers[name]) <= SA45S_MAX_CHANGE * (1 + 1e-9)
            steers[name] = station.steer
            station.core.save(name)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_no_message_crashes_a_core_or_takes_a_steer_past_its_limits(seed):
    run_among_liars(seed)
