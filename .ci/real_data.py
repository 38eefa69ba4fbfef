"""Check every method on real data, which the project may not ship. Usage: real_data.py FOLDER."""

import contextlib
import re
import sys
import warnings
from pathlib import Path

import numpy as np

import msmbayes as mb

NUTS = {"method": "nuts", "random_seed": 1, "progressbar": False}
ILLNESS_DEATH = "1->2, 1->3, 2->3"


def matches_msm_as_the_manual_says(folder: Path) -> None:
    """Run the recipe in from-msm.md, and compare with the table of msm's results there."""
    page = (Path(__file__).resolve().parent.parent / "docs" / "from-msm.md").read_text("utf-8")
    (recipe,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names: dict = {}
    with contextlib.chdir(folder):
        exec(recipe, names)
    ratios = names["ratios"].loc[["1->2: years", "1->2: dage", "1->4: dage"]]
    ours = [
        -2 * names["fit"].loglik,
        *ratios[["estimate", "lower", "upper"]].to_numpy().ravel(),
        *names["year"].point.sel(from_state=1).values,
    ]
    table = page.partition("| quantity | value |")[2].partition("\n\n")[0]
    for value, printed in zip(ours, re.findall(r"\d+\.\d+", table), strict=True):
        assert f"{value:.{len(printed.partition('.')[2])}f}" == printed, (value, printed)


def matches_msm_on_two_markers(folder: Path) -> None:
    """Give msm's −2 log L for simulated markers, with death as hmmMV(hmmIdent, hmmIdent).

    With one hmmIdent, msm lets a row whose count is missing be a death, and gives 11987.8235.
    """
    declared = {"exact": [3], "states": [1, 2, 3], "censored": {0: [1, 2]}}
    panel = mb.read_panel(
        folder / "markers.csv", subject="id", time="time", state="state", **declared
    )
    outcomes = {"count": mb.Outcome("poisson"), "test": mb.Outcome("binomial")}
    fit = mb.MarkovModel(panel, {ILLNESS_DEATH: "1"}, entry={1: 1}, outcomes=outcomes).fit()
    assert abs(-2 * fit.loglik - 12004.2529078) < 1e-4, fit.loglik


def matches_stan(folder: Path) -> None:
    """Compare with 472 draws from Stan, through R's msmbayes 0.3, on the heart transplant data."""
    mean = np.array([-2.065, -3.160, -1.515, -1.069, -3.470, -2.037, -1.181])
    sd = np.array([0.075, 0.118, 0.170, 0.118, 0.802, 0.255, 0.119])
    error = np.array([0.005, 0.006, 0.010, 0.007, 0.057, 0.012, 0.007])
    panel = mb.read_panel(
        folder / "cav.csv", subject="PTNUM", time="years", state="state", exact=[4]
    )
    model = mb.MarkovModel(panel, {"1->2, 1->4, 2->1, 2->3, 2->4, 3->2, 3->4": "1"})
    for method in "nuts", "laplace":
        fit = model.fit(**NUTS | {"method": method}, priors={"Intercept": (-2, 2)})
        size = fit.diagnostics["ess_bulk"] if method == "nuts" else fit.effective_draws
        both = np.hypot(error, fit.se / np.sqrt(size))
        assert (np.abs(fit.params - mean) < 3 * both).all(), fit.params
        assert (np.abs(fit.se - sd) < 3 * both).all(), fit.se


def samples_three_splines(folder: Path) -> None:
    """Sample the dementia cohort cleanly at the defaults, and agree with scoring."""
    panel = mb.read_panel(
        folder / "paquid.csv",
        subject="id",
        time="age",
        state="state",
        exact=[3],
        censored={99: [1, 2]},
    )
    model = mb.MarkovModel(panel, {ILLNESS_DEATH: "pspline(age) + certif"})
    fit, post = model.fit(), model.fit(**NUTS)
    assert post.divergences == 0
    assert post.diagnostics["r_hat"].max() <= 1.01
    assert post.diagnostics["ess_bulk"].min() >= 400
    assert ((post.params - fit.params) / fit.se).filter(like="certif").abs().max() < 0.25


def copes_with_a_spike(folder: Path) -> None:
    """Give plausible hazards, or a warning whose remedy does, where early deaths spike."""
    panel = mb.read_panel(
        folder / "idm_cav.csv", subject="PTNUM", time="years", state="state", exact=[3]
    )
    model = mb.MarkovModel(panel, {ILLNESS_DEATH: "pspline(years) + dage + pdiag"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        assert any(
            "'1->3: pspline(years)'" in w and "smoothing=10" in w for w in model.fit().warnings
        )
    # The spike needs a fine grid, which makes draws dear. These are enough for the hazards' level,
    # and divergences, an unsettled grid or a fit that did not converge are still errors.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R-hat is above 1.01|The effective sample size")
        post = model.fit(**NUTS, chains=2, tune=400, draws=500)
    for fit in model.fit(smoothing=10), post:
        hazards = fit.hazard(np.linspace(0, 14.9, 50), covariates={"dage": 30, "pdiag": 0}).point
        assert 1e-3 < hazards.min() < hazards.max() < 3, hazards


if __name__ == "__main__":
    warnings.simplefilter("error", mb.FitWarning)
    for check in (
        matches_msm_as_the_manual_says,
        matches_msm_on_two_markers,
        matches_stan,
        samples_three_splines,
        copes_with_a_spike,
    ):
        check(Path(sys.argv[1]))
        print("ok  ", check.__name__)
