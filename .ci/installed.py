"""Use an installed copy that has no extras: fit by both methods, save, load and plot."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import msmbayes as mb


def main() -> None:
    """Fail unless the copy is whole and works."""
    package = Path(mb.__file__).resolve().parent
    assert package.is_relative_to(Path(sys.prefix).resolve()), f"{package} is not an installed copy"
    assert (package / "py.typed").is_file(), "py.typed does not ship"

    warnings.simplefilter("error", mb.MsmBayesWarning)
    model = mb.MarkovModel(mb.datasets.stroke_like(400), {"1->2, 1->3, 2->3": "1"})
    fit, post = model.fit(), model.fit(method="nuts", random_seed=1, progressbar=False)
    assert (np.abs(post.params - fit.params) < 0.3 * fit.se).all(), (fit.params, post.params)
    with tempfile.TemporaryDirectory() as folder:
        for each in fit, post:
            each.save(Path(folder, "fit.nc"))
            years = mb.load(Path(folder, "fit.nc")).life_expectancy(70, until=80)
            expected = each.life_expectancy(70, until=80)
            np.testing.assert_allclose(years.to_frame(), expected.to_frame(), rtol=1e-9)
        years.plot().figure.savefig(Path(folder, "years.png"))
    print("ok   the wheel fits, saves, loads and plots")


if __name__ == "__main__":
    main()
