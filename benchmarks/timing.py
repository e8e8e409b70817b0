"""Timing, and the line that each comparison prints."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

STUDIES = Path(__file__).parents[1] / "data" / "studies"


def best_time(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several runs after a warm-up, and the result."""
    result, times = work(), []
    for _ in range(repeats):
        del result
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def best_in_turns(*sides: tuple[Callable[[], Any], int], rounds: int = 8) -> list[float]:
    """The best time of each work, with its repeats in a round. They take turns, so a slow spell meets them all."""
    return np.min([[best_time(*side)[0] for side in sides] for _ in range(rounds)], axis=0).tolist()


def duration(seconds: float) -> str:
    scale, unit = (1e6, "us") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def agree(ours: Any, theirs: Any, rtol: float, atol: float = 0.0) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol, err_msg="the two sides give different values")


def faster(work: str, ours: float, peer: str, theirs: float, target: float | None) -> None:
    verdict = "" if target is None else f" (target {target:g}: {'met' if theirs / ours >= target else 'MISSED'})"
    print(
        f"{work}: {duration(ours)} against {duration(theirs)} for {peer}: {theirs / ours:,.1f} times faster{verdict}",
        flush=True,
    )


def at_most(
    work: str, ours: float, peer: str, theirs: float, limit: float, show: Callable[[float], str] = duration
) -> None:
    verdict = "met" if ours / theirs <= limit else "MISSED"
    print(
        f"{work}: {show(ours)} against {show(theirs)} for {peer}: "
        f"{ours / theirs:.2f} times (limit {limit:g}: {verdict})",
        flush=True,
    )
