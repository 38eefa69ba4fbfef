"""Start–stop rows and event times give the histories that they describe."""

import numpy as np
import pandas as pd
import pytest

import msmbayes as mb

COLUMNS = {"subject": "id", "start": "tstart", "stop": "tstop"}
EVENTS = {"events": {"ill": ("ptime", "pstat"), "dead": ("futime", "death")}, "initial": "well"}


def spells(rows):
    return pd.DataFrame(rows, columns=["id", "tstart", "tstop", "event", "x"][: len(rows[0])])


def rows_of(panel, *more):
    return panel.to_frame()[["id", panel.time, "state", *more]].to_numpy().tolist()


def notes(panel):
    return " ".join(panel.summary().notes)


def test_spells_keep_entry_and_covariates():
    table = spells(
        [(2, 4, 9, "censor", 5), (1, 3, 4.5, "dead", 2), (1, 1, 2, None, 0), (1, 2, 3, "ill", 1)]
    )
    panel = mb.Panel.from_intervals(table, **COLUMNS, event="event", initial="well")
    assert rows_of(panel, "x") == [
        [1, 1, "well", 0],
        [1, 2, "well", 1],
        [1, 3, "ill", 2],
        [1, 4.5, "dead", 2],
        [2, 4, "well", 5],
        [2, 9, "well", 5],
    ]
    assert panel.to_frame().index.tolist() == [2, 3, 1, 1, 0, 0]


def test_a_fit_is_events_over_person_time_in_each_layout(tmp_path):
    rng, n = np.random.default_rng(0), 300
    entry = rng.uniform(0, 2, n)
    onset, direct, end = (entry + rng.exponential(mean, n) for mean in (5, 10, 8))
    ill = onset < np.minimum(direct, end)
    died = np.where(ill, onset + rng.exponential(3, n), direct)
    last, dead = np.minimum(died, end), died < end
    left = np.where(ill, onset, last)
    wide = pd.DataFrame(
        {"id": range(n), "entry": entry, "ptime": left, "pstat": ill, "futime": last, "death": dead}
    )
    parts = [
        (1, 2, entry, left, ill, entry == entry),
        (1, 3, entry, left, dead & ~ill, entry == entry),
        (2, 3, onset, last, dead, ill),
    ]
    mstate = pd.concat(
        pd.DataFrame(
            {"id": range(n), "from": a, "to": b, "trans": j, "tstart": t0, "tstop": t1}
            | {"time": t1 - t0, "status": 1 * status}
        )[kept]
        for j, (a, b, t0, t1, status, kept) in enumerate(parts)
    )
    mstate.to_csv(tmp_path / "ms.csv", sep=";", decimal=",", index=False)
    wide.to_csv(tmp_path / "wide.csv", index=False)
    roles = COLUMNS | {"state": "from", "event": "to", "status": "status"}
    panels = [
        mb.Panel.from_intervals(mstate.sample(frac=1, random_state=0), **roles),
        mb.read_panel(tmp_path / "ms.csv", layout="intervals", **roles),
        mb.read_panel(
            tmp_path / "wide.csv", layout="events", subject="id", entry="entry", **EVENTS
        ),
    ]
    expected = [s[kept].sum() / (t1 - t0)[kept].sum() for _, _, t0, t1, s, kept in parts]
    for panel in panels:
        a, b, c = panel.states
        fit = mb.MarkovModel(panel, {f"{a}->{b}, {a}->{c}, {b}->{c}": "1"}).fit()
        np.testing.assert_allclose(np.exp(fit.params), expected, rtol=1e-4)
    assert "'trans' differ between the rows" in notes(panels[0])


def test_moves_at_one_time_follow_the_states():
    rows = [
        (1, 5, 5, "c", "d"),
        (1, 5, 5, "b", "c"),
        (1, 0, 5, "a", "b"),
        (2, 0, 0, "a", "b"),
        (2, 0, 4, "b", "c"),
        (2, 4, 4, "c", None),
    ]
    table = pd.DataFrame(rows, columns=["id", "tstart", "tstop", "from", "to"])
    panel = mb.Panel.from_intervals(table, **COLUMNS, state="from", event="to")
    assert rows_of(panel) == [
        *([1, t, s] for t, s in zip([0, 4.5, 4.75, 5], "abcd", strict=True)),
        *([2, t, s] for t, s in zip([0, 0.5, 4], "abc", strict=True)),
    ]
    assert "3 moves at the time of another" in notes(panel)
    assert "1 spell with no length" in notes(panel)


def test_dates_become_ages_and_clocks_advance():
    table = spells([(1, "2001-03-01", "2003-03-01", 0), (1, "2003-03-01", "2004-03-01", 2)])
    table = table.assign(born="1941-03-01", year=[2001, 2003])
    panel = mb.Panel.from_intervals(
        table, **COLUMNS, event="event", initial=1, birth="born", clocks=["year"]
    )
    found = panel.to_frame()[["age", "year"]]
    np.testing.assert_allclose(found, [[60, 2001], [62, 2003], [63, 2004]], atol=0.01)


@pytest.mark.parametrize(
    ("second", "keywords", "message"),
    [
        ((7, 4, 6, "dead"), {}, r"gap before a spell: subjects 7 \(rows 1\)"),
        ((7, 2, 6, "dead"), {}, "overlap: subjects 7"),
        ((7, 3, 2, "dead"), {}, "stops before it starts: subjects 7"),
        ((7, 3, None, "dead"), {}, "no start or no stop"),
        ((7, 3, 6, 0), {"initial": 0}, "could mean no event"),
        ((7, 3, 6, "dead"), {"initial": None, "state": "was"}, "not where the spell before"),
        ((7, 3, 6, "dead"), {"initial": None}, "one of two ways"),
        ((7, 3, 6, "dead"), {"no_event": "cens"}, "no_event names"),
        ((7, 3, 6, "dead"), {"exact": ["dead"]}, "every move is dated"),
    ],
)
def test_bad_spells(second, keywords, message):
    table = spells([(7, 0, 3, "ill"), second]).assign(was="well")
    with pytest.raises(mb.DataError, match=message):
        mb.Panel.from_intervals(table, **COLUMNS, event="event", **{"initial": "well"} | keywords)


def test_events_with_ties_and_lapses():
    rows = [(0, 8, 1, 8, 1), (0, 3, 0, 9, 1), (0, 3, 0, 9, 0), (4, 2, 1, 6, 0), (0, 5, 0, 5, 1)]
    table = pd.DataFrame(rows, columns=["entry", "ptime", "pstat", "futime", "death"])
    panel = mb.Panel.from_events(table, entry="entry", tie_gap=0.1, **EVENTS)
    assert rows_of(panel) == [
        *([0, 0, "well"], [0, 7.9, "ill"], [0, 8, "dead"]),
        *([1, 0, "well"], [1, 3, "well"], [1, 9, "dead"]),
        *([2, 0, "well"], [2, 3, "well"], [2, 9, "well or ill"]),
        *([3, 4, "ill"], [3, 6, "ill"]),
        *([4, 0, "well"], [4, 5, "dead"]),
    ]
    a, b, c = 0.2, 0.1, 0.4
    well, ill = np.exp(-6 * (a + b)), a / (c - a - b) * (np.exp(-6 * (a + b)) - np.exp(-6 * c))
    seen = a * c * b * np.exp(-(a + b) * (7.9 + 3 + 3 + 5) - c * 2.1)
    model = mb.MarkovModel(panel, {"well->ill, well->dead, ill->dead": "1"})
    expected = np.log(seen * (well * b + ill * c) * (well + ill))
    assert model.loglik(np.log([a, b, c])) == pytest.approx(expected)
    assert "in the order 'ill', 'dead'" in notes(panel)
    assert "For 2 subjects, 'ptime' ends" in notes(panel)
    with pytest.raises(mb.DataError, match="'pstat' has no time in 'ptime': subjects 0"):
        mb.Panel.from_events(table.assign(ptime=table["ptime"].mask(table.index == 0)), **EVENTS)
