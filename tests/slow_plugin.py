"""A solver that takes its time and notes each cell, for tests that interrupt a run."""

import os
import time
from pathlib import Path

import ruinlab as rl


class Slow(rl.OneModelSolver):
    solver = "slow"
    quantities = frozenset({"ruin_probability"})
    log: str
    seconds: float = 0.0

    def refusal(self, problem):
        return None

    def cost(self, problem):
        return rl.Cost(seconds_per_model=0.19)

    def solve_one(self, problem):
        if problem.model.premium == 13.13:
            os.abort()
        time.sleep(self.seconds)
        with Path(self.log).open("a") as log:
            log.writelines(f"{problem.model.premium!r} {u} {os.getpid()}\n" for u in problem.quantity.u)
        return rl.Solution(1 / (problem.model.premium + problem.quantity.u), 1e-9)
