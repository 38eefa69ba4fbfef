"""Fit the five-state P-spline model of Machado and van den Hout by scoring and by NUTS.

The data are simulated, in the image of their sample from the English Longitudinal Study of Ageing.
"""

import pandas as pd

import msmbayes as mb


def main() -> None:
    """Fit the model both ways, and print the results side by side."""
    print("A first run compiles the kernels, which takes a minute. Sampling takes two more.\n")
    panel = mb.datasets.elsa_like()
    print(panel.summary(), end="\n\n")

    recoveries, deaths = "2->1, 3->2, 4->3", "1->5, 2->5, 3->5, 4->5"
    model = mb.MarkovModel(
        panel,
        hazards={
            "1->2, 2->3": "age + sex + education",
            "3->4": "pspline(age) + sex + education",
            recoveries: "1",
            deaths: "1",
        },
        shared={recoveries: "age", deaths: "age + sex"},
    )
    fits = {"scoring": model.fit(method="scoring")}
    print(fits["scoring"].summary(), end="\n\n")
    fits["NUTS"] = model.fit(method="nuts", draws=500, tune=300, target_accept=0.95, random_seed=1)

    print("\nParameters")
    print(mb.compare(fits).round(3).to_string())

    man = {"sex": 1, "education": 1}
    predictions = {
        "Hazard of 3->4 for an educated man": lambda fit: fit.hazard(
            [60, 70, 80, 90], covariates=man
        ).sel(transition="3->4"),
        "Where he is at 62, if in state 3 at 60": lambda fit: fit.transition_probabilities(
            60, 62, covariates=man
        ).sel(from_state=3),
        "Years in each state from 70 to 100": lambda fit: fit.life_expectancy(
            70, until=100, covariates=man, start_states="age + sex + education"
        ),
    }
    for title, predict in predictions.items():
        table = pd.concat({name: predict(fit).to_frame() for name, fit in fits.items()}, axis=1)
        print(f"\n{title}\n{table.round(3).to_string()}")


# Where new processes start afresh, as on Windows and macOS, parallel chains need this guard.
if __name__ == "__main__":
    main()
