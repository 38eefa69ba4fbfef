"""Hazards of the bone marrow transplants, which R's mstate supplies, beside mgcv and flexsurv."""

import io
import subprocess
import warnings

import numpy as np
import pandas as pd
from against_msm import run
from timing import met, report, timed

import msmbayes as mb

DATA = """suppressMessages({library(survival); library(mgcv); library(flexsurv)})
data(ebmt3, package = "mstate"); d <- ebmt3; r <- d[d$prstat == 1, ]
stays <- list(
  data.frame(a = 0, b = d$prtime, y = d$prstat, tcd = d$tcd),
  data.frame(a = 0, b = d$prtime, y = (1 - d$prstat) * d$rfsstat, tcd = d$tcd),
  data.frame(a = r$prtime, b = r$rfstime, y = r$rfsstat, tcd = r$tcd))
"""
DAYS = [15, 20, 30, 60, 100, 300]
# Each stay is split at 100 quantiles of its transition's events; only the fits are timed.
MGCV = f"""for (s in stays) {{
  events <- s$b[s$y == 1]; scale <- ecdf(events)
  cuts <- unique(c(0, quantile(events, 1:100 / 100), max(s$b)))
  split <- survSplit(Surv(a, b, y) ~ 1, s, cut = cuts[-1])
  band <- findInterval(split$b, cuts, left.open = TRUE)
  split$u <- scale((cuts[band] + cuts[band + 1]) / 2)
  seconds <- system.time(fit <- gam(
    y ~ s(u, bs = "ps", k = 10) + offset(log(b - a)), poisson, split, method = "REML"))
  at <- predict(fit, data.frame(u = scale(c{tuple(DAYS)}), a = 0, b = 1), se.fit = TRUE)
  cat(seconds[["elapsed"]], nrow(split), at$fit, at$se.fit, "\\n")
}}"""
FLEXSURV = """for (dist in c("llogis", "lnorm", "gamma", "gengamma")) {
  s <- stays[[3]]
  seconds <- system.time(fit <- flexsurvreg(
    Surv(b - a, y) ~ tcd, data = s, dist = dist, control = list(reltol = 1e-12)))
  found <- c(fit$loglik, tail(fit$res[, "est"], 1), tail(fit$res[, "se"], 1))
  cat(seconds[["elapsed"]], format(found, digits = 12), "\\n")
}"""


def in_r(code):
    return np.loadtxt(io.StringIO(run("Rscript", "-e", DATA + code).stdout))


def rows(wide):
    common = wide[["id", "tcd"]]
    recovered = common.assign(day=wide["prtime"], state=2)[wide["prstat"] == 1]
    last = common.assign(
        day=wide["rfstime"], state=np.where(wide["rfsstat"], 3, 1 + wide["prstat"])
    )
    return pd.concat([common.assign(day=0, state=1), recovered, last])


def panel_of(frame):
    return mb.Panel(frame, subject="id", time="day", state="state", exact="all")


def fits():
    try:
        exported = run("Rscript", "-e", DATA + "write.csv(d, row.names = FALSE)").stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        print("Skipped the smooths: Rscript with mgcv, flexsurv and mstate was not found.")
        return
    wide = pd.read_csv(io.StringIO(exported))
    splines(rows(wide))
    recovered = wide[wide["prstat"] == 1]
    distributions(recovered.assign(rfstime=recovered["rfstime"] - recovered["prtime"], prstat=0))


def splines(frame):
    def fit(k=10):
        hazards = {"1->2, 1->3, 2->3": f"pspline(day, knots='quantile', k={k})"}
        return mb.MarkovModel(panel_of(frame), hazards).fit(smoothing="reml", cores=1)

    (found, ours), (_, many), theirs = timed(fit, 9), timed(lambda: fit(40), 5), in_r(MGCV)
    report(
        "Three splines on ebmt, frame to fit",
        ours,
        theirs[:, 0].sum(),
        f"mgcv on {theirs[:, 1].sum():,.0f} rows",
        20,
    )
    print(
        f"k = 40 costs {many / ours:.2g} times k = 10 (target at most 10: {met(many < 10 * ours)})"
    )
    logs, errors = np.split(theirs[:, 2:], 2, axis=1)
    gaps = np.log(found.hazard(DAYS, n_draws=0).point.transpose("transition", ...).values) - logs
    print(f"Log hazards less mgcv's at days {DAYS}, by transition:\n{gaps.round(2)}")
    print(f"mgcv's standard errors:\n{errors.round(2)}")
    table = mb.checks.aalen_johansen(found, [10, 20, 30, 60, 100, 1000]).facts
    print(f"Largest difference from Aalen–Johansen: {table['Largest difference']:.4f}")


def distributions(wide):
    frame, names = rows(wide), ["loglogistic", "lognormal", "gamma", "gengamma"]
    for name, (seconds, loglik, effect, se) in zip(names, in_r(FLEXSURV), strict=True):

        def fit(name=name):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mb.FitWarning)
                return mb.MarkovModel(
                    panel_of(frame), {"1->3": f"{name}(day) + {name}(day):tcd"}
                ).fit()

        found, ours = timed(fit, 3)
        own = f"1->3: {name}(day):tcd[T.TCD]"
        gaps = found.loglik - loglik, abs(found.params[own]) - abs(effect), found.se[own] / se - 1
        assert gaps[0] > -1e-3, gaps
        report(f"{name} after recovery", ours, seconds, "flexsurv")
        print(
            "  log L, effect and relative SE, less flexsurv's: {:.1e}, {:.1e}, {:.1e}".format(*gaps)
        )
