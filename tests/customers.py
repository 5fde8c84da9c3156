"""A raw table for the tests of `fit`: words, gaps, dates, an identifier, and awkward names."""

import numpy as np
import pandas as pd

CITY, INCOME = 'home "city"', "it's income"
CITIES = ["Paris", "São Paulo", "O'Fallon", "<b>a & b</b>", "=1+1", "x\\", "a,b"]
TARGETS = "spent", "bought", "plan", "claims"


def customers(rows, seed=0, gaps=0.05):
    rng = np.random.default_rng(seed)
    seconds = rng.integers(0, 800 * 86_400, rows)
    table = pd.DataFrame(
        {
            "id": [f"c{seed}-{k:05}" for k in range(rows)],
            "age": rng.uniform(18, 90, rows).round(1),
            INCOME: rng.normal(50, 10, rows).round(3),
            CITY: rng.choice(CITIES, rows),
            "kind": rng.choice(["new", "old"], rows),
            "owns": rng.random(rows) < 0.5,
            "seen": pd.Timestamp("2022-12-20") + pd.to_timedelta(seconds, "s"),
            "years": rng.uniform(0.2, 2, rows).round(3),
        }
    )
    is_new, is_paris = table["kind"] == "new", table[CITY] == "Paris"
    score = (
        np.sin(table["age"] / 12) + (table[INCOME] - 50) / 20 * is_new + is_paris * (1 - 2 * is_new)
    )
    score += (table["seen"].dt.day_of_week > 4) + 0.5 * table["owns"] + seconds / seconds.max() - 1
    table["spent"] = (10 * score + rng.normal(size=rows)).round(3)
    table["bought"] = np.where(2 * score + rng.logistic(size=rows) > 0, "yes", "no")
    plans = np.digitize(2 * score + rng.logistic(size=rows), [-1, 1])
    table["plan"] = np.array(["basic", "it's plus", "top"])[plans]
    table["claims"] = rng.poisson(table["years"] * np.exp(score / 2))
    for name in "age", INCOME, CITY, "seen":
        table.loc[rng.random(rows) < gaps, name] = None
    return table


def with_target(table, target):
    return table.drop(columns=[name for name in TARGETS if name != target])
