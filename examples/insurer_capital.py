"""The capital that keeps an insurer's chance of ruin below one in two hundred. Money is in millions, time in years."""

from scipy import stats

import levelcross as lc

CLAIMS_PER_YEAR = 20
PREMIUM = 24.0
INTEREST = 0.03
RUIN = 0.005


def main() -> dict[str, float]:
    light = lc.RiskProcess(PREMIUM, CLAIMS_PER_YEAR, stats.expon())
    heavy = light.replace(claims=stats.lomax(2.5, scale=1.5))  # the same mean claim
    invested = heavy.replace(premium=lambda reserve: PREMIUM + INTEREST * reserve)

    capitals = {}
    for name, insurer in {"light": light, "heavy": heavy, "invested": invested}.items():
        capitals[name] = float(insurer.required_capital(RUIN))
        print(f"{name:9} needs {capitals[name]:6.1f}; from 50, ruin has chance {insurer.ruin_probability(50):.2e}")
    capitals["one year"] = float(heavy.required_capital(RUIN, horizon=1))
    print(f"heavy, for one year only, needs {capitals['one year']:.1f}")
    return capitals


if __name__ == "__main__":
    main()
