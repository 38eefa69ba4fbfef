"""Fit a three-state model by scoring and by NUTS, and estimate healthy life expectancy."""

import matplotlib.pyplot as plt

import msmbayes as mb


def main(figure: str = "quickstart.png") -> None:
    """Print both fits side by side, and save the figure."""
    panel = mb.datasets.ageing_like()
    print("1,000 simulated people, seen every two years. Their moves from one row to the next:")
    print(panel.state_table().to_string(index_names=False))

    hazards = {"well->ill": "age + smoker", "well->dead": "age", "ill->dead": "age"}
    model = mb.MarkovModel(panel, hazards)
    fit = model.fit(method="scoring")
    posterior = model.fit(method="nuts", random_seed=1)
    print("\nLog hazards, by both methods:")
    print(mb.compare({"scoring": fit, "NUTS": posterior}).round(3).to_string(index_names=False))

    _, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    model.plot(axes[0])
    print("\nHealthy life expectancy of someone who is well at 65, by NUTS, with 95% intervals:")
    for smoker, name in enumerate(["non-smoker", "smoker"]):
        person, ages = {"smoker": smoker}, range(60, 86)
        years = posterior.life_expectancy(65, covariates=person)
        healthy = years.sel(from_state="well", state="well").to_frame().iloc[0]
        print("{:<11} {estimate:4.1f} years ({lower:.1f} to {upper:.1f})".format(name, **healthy))

        onset = fit.hazard(ages, covariates=person).sel(transition="well->ill")
        onset.plot(axes[1], label=name)
        by_age = fit.life_expectancy(ages, covariates=person)
        by_age.sel(from_state="well", state="well").plot(axes[2], label=name)
    axes[0].set(title="The model")
    axes[1].set(title="Hazard of falling ill", ylabel="Per year")
    axes[2].set(title="Healthy life expectancy", ylabel="Years", ylim=(0, None))
    plt.savefig(figure, dpi=100)
    print("\nSaved the figure as", figure)


# Where new processes start afresh, as on Windows and macOS, parallel chains need this guard.
if __name__ == "__main__":
    main()
