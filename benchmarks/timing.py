"""The clock and the name of the machine, for every suite."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


def machine() -> str:
    """Names the hardware and the JAX version."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((v.split(": ")[1] for v in lines if "model name" in v), platform.processor())
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}; {name}, {os.cpu_count()} cores"


def median_time(
    call: Callable[[], Any], repeats: int = 5, budget: float = 3.0
) -> tuple[float, Any]:
    """Returns the median seconds of `call`, and its result. Slow calls are repeated less."""
    times: list[float] = []
    while not times or (len(times) < repeats and sum(times) < budget):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return statistics.median(times), result
