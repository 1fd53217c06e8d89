"""What every driver must do, against its emulator, through a pseudo-terminal or a socket."""

import math
import subprocess
import sys

import numpy as np
import pytest

from clockchoir.errors import ConfigError, DeviceError
from clockchoir.site.catalog import CLOCK_MODELS, COUNTER_MODELS
from drivers import open_clock, open_counter
from drivers.registry import CLOCK_DRIVERS, COUNTER_DRIVERS
from simulators.emulators import registry
from tests.drivers.bench import ABOVE, BELOW, FakeOscillator, make_link, serving


def test_every_model_has_a_driver_and_an_emulator():
    assert CLOCK_MODELS.keys() == CLOCK_DRIVERS.keys() == registry.CLOCK_EMULATORS.keys()
    assert COUNTER_MODELS.keys() == COUNTER_DRIVERS.keys() == registry.COUNTER_EMULATORS.keys()


def test_drivers_import_no_scientific_stack():
    code = "import sys, drivers; print({'numpy', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


async def test_a_device_without_model_or_port_is_refused():
    with pytest.raises(ConfigError, match="sa45s"):
        await open_clock("sundial", "/nowhere")
    with pytest.raises(ConfigError, match="a-b has no model"):
        await open_counter(make_link(model=None))
    with pytest.raises(ConfigError, match="a-b has no port"):
        await open_counter(make_link())
    with pytest.raises(ConfigError, match="come from clock a"):
        await open_counter(make_link(model="phase_meter"))


@pytest.mark.parametrize(
    ("model", "sensor_c", "reported_c"),
    [
        ("sa45s", 23.4567, 23.46),
        ("sa45s", None, 27.15),
        ("sa65", -31.234, -31.23),
        ("sa5x", 41.2346, 41.235),
        ("sa5x", -5.5, -5.5),
        ("sa5x", None, 48.25),
        ("prs10", 72.76, 72.8),
        ("prs10", -5.0, 0.0),
        ("prs10", None, 70.5),
    ],
)
async def test_the_temperature_arrives_in_celsius(model, sensor_c, reported_c, tmp_path):
    oscillator = FakeOscillator()
    oscillator.sensor_c = sensor_c
    emulator = registry.make_clock_emulator(model, oscillator, warm_up_s=0)
    async with serving(emulator, tmp_path / "clock") as (line, _):
        clock, port = await open_clock(model, line.address)
        await clock.start()
        assert (await clock.poll()).health["temperature_c"] == reported_c
        await port.close()


@pytest.mark.parametrize("model", CLOCK_DRIVERS)
async def test_clock(model, tmp_path):
    limits, oscillator = CLOCK_MODELS[model], FakeOscillator(phase_s=0.3, pulse_s=20e-9)
    emulator = registry.make_clock_emulator(model, oscillator, warm_up_s=30)
    async with serving(emulator, tmp_path / "clock") as (line, now_s):
        clock, port = await open_clock(model, line.address)
        assert await clock.start()
        while not (state := await clock.poll()).locked:
            assert not state.restarted
        assert now_s() >= 30
        assert "temperature_c" in state.health

        for steps in (123, -456.3, 0, 7):
            acknowledged = await clock.steer(steps * limits.steer_step)
            assert acknowledged / limits.steer_step == pytest.approx(round(steps))
            assert oscillator.steer == pytest.approx(acknowledged, rel=1e-12, abs=0)
            assert (await clock.poll()).steer == acknowledged
        for bad in (math.nan, -math.inf, 1.1 * limits.steer_range, 1.1 * limits.max_steer_change):
            with pytest.raises(ValueError, match="a steer of"):
                await clock.steer(bad)
        assert (await clock.poll()).steer == acknowledged

        assert await clock.align_pps()
        assert abs(oscillator.phase - 20e-9) <= 100e-9
        oscillator.pulse = None
        assert not await clock.align_pps()

        emulator.power_off(now_s())
        emulator.power_on(now_s())
        state = await clock.poll()
        assert (state.restarted, state.steer, oscillator.steer) == (True, 0, 0)
        assert not (await clock.poll()).restarted
        assert clock.dropped_lines == 0

        line.unplug()
        with pytest.raises(DeviceError, match=line.address):
            await clock.poll()
        await port.close()
        line.plug()
        clock, port = await open_clock(model, line.address)
        assert await clock.start()
        await port.close()
    assert emulator.nonvolatile_writes == 0


@pytest.mark.parametrize("model", COUNTER_DRIVERS)
@pytest.mark.parametrize("dmtd", [None, BELOW, ABOVE])
async def test_counter(model, dmtd, tmp_path):
    link = make_link(model=model, dmtd=dmtd)
    emulator = registry.make_counter_emulator(link, lambda t: 5e-9, lambda t: 30e-9, np.random.default_rng(1))
    async with serving(emulator, tmp_path / "counter", model=model) as (line, _):
        link = make_link(model=model, dmtd=dmtd, port=line.address)
        for _ in range(2):
            counter, port = await open_counter(link)
            await counter.start()
            for _ in range(10):
                assert (await counter.read()).offset_s == pytest.approx(25e-9, abs=5 * link.rms_noise_s)
            assert counter.problem is None
            line.unplug()
            with pytest.raises(DeviceError, match=line.address):
                while True:
                    await counter.read()
            await port.close()
            with pytest.raises(DeviceError, match=line.address):
                await open_counter(link)
            line.plug()
    assert emulator.nonvolatile_writes == 0
    assert getattr(emulator, "bytes_received", 0) == 0
