"""A reservoir fed by storms, whose release is rationed when it runs low. Volumes are in hm³ and times in days."""

from scipy import stats

import levelcross as lc

STORMS_PER_DAY = 0.1
INFLOW = stats.gamma(0.8, scale=10)
RELEASE = lc.Piecewise([20], [0.6, 1.0])


def main() -> dict[str, float]:
    reservoir = lc.Queue(STORMS_PER_DAY, INFLOW, lc.PartialRejection(100), speed=RELEASE)
    state = reservoir.solve()
    rationed = float(state.workload.cdf(20))
    print(
        f"At 100 hm3, {state.loss_probability:.2%} of storms spill, with {state.lost_work_fraction:.2%} of the water."
    )
    print(f"It is rationed {rationed:.1%} of the time, and dry {state.idle_probability:.1%}.")

    once_a_decade = 1 / (3652.5 * STORMS_PER_DAY)
    capacity = reservoir.required_limit(once_a_decade)
    print(f"For one spill in ten years on average, it must hold {capacity:.0f} hm3.")

    rules = [lc.Piecewise([level], [0.6, 1.0]) for level in (10, 20, 40)]
    table = lc.sweep(reservoir, speed=rules, limit=[100, 150])
    print(table[["speed", "limit", "loss_probability", "idle_probability"]].to_string(index=False))
    return {"spills": state.loss_probability, "dry": state.idle_probability, "capacity": capacity}


if __name__ == "__main__":
    main()
