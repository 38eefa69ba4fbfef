"""Draw the README's figure, overview.png, from the README's model."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msmbayes as mb


def draw(path: Path) -> None:
    """Fit the model, and save its diagram and two of its predictions."""
    recoveries, deaths = "2->1, 3->2, 4->3", "1->5, 2->5, 3->5, 4->5"
    model = mb.MarkovModel(
        mb.datasets.elsa_like(),
        hazards={
            "1->2, 2->3": "age + sex + education",
            "3->4": "pspline(age) + sex + education",
            f"{recoveries}, {deaths}": "1",
        },
        shared={recoveries: "age", deaths: "age + sex"},
    )
    fit, ages = model.fit(), np.linspace(55, 90, 71)

    figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    model.plot(axes[0])
    for level, name in (0, "less education"), (1, "more education"):
        person = {"sex": 0, "education": level}
        fit.hazard(ages, covariates=person).sel(transition="3->4").plot(axes[1], label=name)
        years = fit.life_expectancy(
            ages[:51:2], until=100, covariates=person, start_states="age + sex + education"
        )
        years.sel(state=[1, 2]).total().plot(axes[2], label=name)
    axes[0].set_title("Four levels of memory, and death", fontsize="medium")
    axes[1].set_title("A P-spline hazard, 3 → 4", fontsize="medium")
    axes[2].set_title("A woman's years in states 1 and 2", fontsize="medium")
    axes[2].set(ylabel="Years", ylim=(0, None))
    for ax in axes[1:]:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(Path(__file__).with_suffix(".png"))
