"""Write simulated_claims.csv. Its claims are simulated, and describe no real insurer."""

from pathlib import Path

import numpy as np

YEARS = 10
CLAIMS_A_YEAR = (100, 400)
SWITCHES_A_YEAR = (2, 6)
WEIGHTS, MEANS = (0.9, 0.1), (4_000, 40_000)


def main() -> None:
    rng, now, regime, times = np.random.default_rng(1), 0.0, 0, []
    while now < YEARS:
        stay = min(rng.exponential(1 / SWITCHES_A_YEAR[regime]), YEARS - now)
        times += sorted(now + stay * rng.random(rng.poisson(CLAIMS_A_YEAR[regime] * stay)))
        now, regime = now + stay, 1 - regime
    days = np.datetime64("2015-01-01") + (np.array(times) * 365.25).astype(int)
    amounts = rng.exponential(rng.choice(MEANS, len(days), p=WEIGHTS))
    rows = "".join(f"{day},{amount:.2f}\n" for day, amount in zip(days, amounts, strict=True))
    Path(__file__).with_name("simulated_claims.csv").write_text(f"date,amount\n{rows}")


if __name__ == "__main__":
    main()
