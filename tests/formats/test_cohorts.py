"""PLINK 2's files, and a cohort's filters, covariates and strands."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
import pytest

import pcdm_ooc
from pcdm_ooc.storage.rows import Rows
from support import load

PEOPLE, PLINK2 = 61, shutil.which("plink2")
CHROMOSOMES = ["1"] * 30 + ["X"] * 6 + ["Y"] * 4
SEXES, FATHERS = 1 + np.arange(PEOPLE) % 2, ["0"] * (PEOPLE - 15) + ["p0"] * 15
FILTERS = [
    *([], ["--keep", "some"], ["--remove", "some"], ["--extract", "few"], ["--exclude", "few"]),
    *(
        ["--maf", 0.2],
        ["--geno", 0.1],
        ["--keep", "some", "--exclude", "few", "--maf", 0.1, "--geno", 0.2],
    ),
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("some").write_text("#FID\tIID\n" + "".join(f"f\tp{k}\n" for k in range(3, 200, 3)))
    Path("few").write_text("v1 v5\r\nv7\nv31\nv38\nunknown\n")


def drawn(has_dosages, seed=0):
    """A line for each variant. Men have 0 or 2 on X and Y, as PLINK 2 stores them."""
    random = np.random.default_rng(seed)
    copies = random.binomial(2, random.uniform(0.03, 0.9, (40, 1)), (40, PEOPLE)) * 1.0
    copies[30:, SEXES == 1] = 2 * (copies[30:, SEXES == 1] > 0)
    if has_dosages:
        copies = np.abs(copies - random.integers(0, 4, copies.shape) ** 2 / 64)
    copies[random.random(copies.shape) < random.uniform(0, 0.2, (40, 1))] = np.nan
    copies[36:, SEXES == 2] = np.nan
    return copies


def counted(copies, sexes=SEXES, chromosomes=CHROMOSOMES):
    """The matrix that the manual describes."""
    on = np.array(chromosomes)[:, None]
    copies = np.where((on != "1") & (sexes == 1), copies / 2, copies)
    means = np.nanmean(copies, axis=1, keepdims=True)
    return np.where((on == "Y") & (sexes != 1), 0, np.where(np.isnan(copies), means, copies)).T


def write_psam(prefix):
    random = np.random.default_rng(1)
    people = {"#FID": "f", "IID": [f"p{k}" for k in range(PEOPLE)], "PAT": FATHERS, "MAT": 0}
    traits = {
        "SEX": SEXES,
        "height": random.normal(size=PEOPLE),
        "age": random.integers(40, 70, PEOPLE),
    }
    table = pd.DataFrame(people | traits).assign(
        centre=random.choice(["Bury", "Leeds", "York"], PEOPLE)
    )
    table.to_csv(f"{prefix}.psam", sep="\t", index=False)
    return table


def write_pgen(prefix, copies, alleles=None, chromosomes=CHROMOSOMES):
    has_dosages, filled = bool(np.nanmax(copies % 1)), np.nan_to_num(copies, nan=-9)
    with pgenlib.PgenWriter(
        f"{prefix}.pgen".encode(), PEOPLE, len(copies), False, dosage_present=has_dosages
    ) as out:
        if has_dosages:
            out.append_dosages_batch(np.ascontiguousarray(filled))
        else:
            out.append_biallelic_batch(filled.astype(np.int8, order="C"))
    pairs = alleles or ["G\tA"] * len(copies)
    lines = (f"{chromosomes[k]}\t{k + 1}\tv{k}\t{pair}\tR2=1\n" for k, pair in enumerate(pairs))
    Path(f"{prefix}.pvar").write_text("##x\n#CHROM\tPOS\tID\tREF\tALT\tINFO\n" + "".join(lines))
    return write_psam(prefix)


@pytest.mark.parametrize("has_dosages", [False, True])
def test_a_pgen_counts_alt_and_keeps_dosages(has_dosages):
    table = write_pgen("g", copies := drawn(has_dosages))
    problem = pcdm_ooc.import_file("g", "p", target="g.psam:height")
    A, b = load(problem.path)[:2]
    assert A.toarray() == pytest.approx(counted(copies), abs=1e-7) and b == pytest.approx(
        table.height
    )
    assert pcdm_ooc.info("p")["layout"] == ("dense" if has_dosages else "genotypes")
    assert pcdm_ooc.verify("p")["status"] == "ok"
    result = pcdm_ooc.solve(problem, "run", lam=0.5, intercept=True)
    write_pgen("swapped", 2 - copies, ["A\tG"] * 40)
    pcdm_ooc.import_file("swapped.pgen", "q", like="p")
    for data in "g.pgen", "swapped.pgen", "q":
        found = pcdm_ooc.predict("run", data)["predictions"]
        assert found == pytest.approx(A @ result.x.toarray() + result.intercept)


def test_filters_follow_their_definitions(pcdm):
    write_pgen("g", copies := drawn(False)[:30])
    flags = "--remove", "some", "--exclude", "few", "--maf", 0.2, "--geno", 0.1
    assert pcdm("import", "g.pgen", "p", "--target", "g.psam:height", *flags).code == 0
    kept = (np.arange(PEOPLE) % 3 > 0) | (np.arange(PEOPLE) == 0)
    shares = np.nanmean(copies[:, kept & (np.array(FATHERS) == "0")], axis=1) / 2
    chosen = (np.abs(shares - 0.5) <= 0.3) & (np.isnan(copies[:, kept]).mean(axis=1) <= 0.1)
    chosen[[1, 5, 7]] = False
    wanted = counted(copies[chosen][:, kept], SEXES[kept], ["1"] * chosen.sum())
    assert 3 < chosen.sum() < 20 and load("p")[0].toarray() == pytest.approx(wanted)
    pcdm("solve", "p", "--out", "run", "--lam", 1)
    assert (
        pcdm("predict", "run", "g", "--keep", "some", "--carry", "IID", "--out", "s.csv").code == 0
    )
    assert pd.read_csv("s.csv").dropna().IID.tolist() == [f"p{k}" for k in range(3, PEOPLE, 3)]


def plink2(*words):
    subprocess.run(
        [PLINK2, "--memory", "700", "--threads", "1", *map(str, words)],
        check=True,
        capture_output=True,
    )


@pytest.mark.skipif(not PLINK2, reason="PLINK 2 is not installed")
@pytest.mark.parametrize("flags", FILTERS, ids=str)
@pytest.mark.parametrize("has_dosages", [False, True])
def test_plink_2_exports_our_matrix_and_scores_as_we_predict(pcdm, has_dosages, flags):
    write_pgen("ours", drawn(has_dosages))
    plink2("--pfile", "ours", "--make-pgen", "vzs", "--out", "g")
    Path("alt").write_text("".join(f"v{k} A\n" for k in range(40)))
    source = "--pfile", "g", "vzs", *flags
    plink2(*source, "--export", "A", "--export-allele", "alt", "--out", "raw")
    assert pcdm("import", "g.pgen", "p", "--target", "g.psam:height", *flags).code == 0
    raw = pd.read_csv("raw.raw", sep="\t")
    theirs = raw.filter(regex=r"^v\d+_A$")
    numbers = [int(name[1:-2]) for name in theirs]
    assert pcdm_ooc.Problem.open("p").note("names.json") == [f"v{k}" for k in numbers]
    wanted = counted(theirs.to_numpy().T, raw.SEX.to_numpy(), np.take(CHROMOSOMES, numbers))
    assert load("p")[0].toarray() == pytest.approx(wanted, abs=1e-4)
    result = pcdm_ooc.solve("p", "run", penalty="l2", lam=3, intercept=True)
    pcdm_ooc.export_file("run", "model.score")
    write_pgen("new", np.nan_to_num(drawn(has_dosages, 1)))
    plink2(
        "--pfile",
        "new",
        "--score",
        "model.score",
        "header",
        "cols=scoresums",
        "no-mean-imputation",
        "--xchr-model",
        1,
        "--out",
        "s",
    )
    ours = pcdm_ooc.predict("run", "new.pgen")["predictions"] - result.intercept
    assert ours == pytest.approx(pd.read_csv("s.sscore", sep="\t").iloc[:, -1], abs=1e-5)


def test_covariates_may_be_words(pcdm):
    table = write_pgen("g", copies := drawn(False))
    pcdm(
        "import",
        "g",
        "p",
        "--target",
        "g.psam:height",
        "--covariates",
        "g.psam:age,centre,SEX",
        "--categorical",
        "SEX",
    )
    result = pcdm_ooc.solve("p", "run", lam=1e6, intercept=True, tol=1e-12)
    design = pd.get_dummies(table[["age", "centre", "SEX"]]).to_numpy(float)
    wanted = design @ np.linalg.lstsq(design, table.height)[0]
    assert result.x.shape == (4 + len(copies),)
    table.loc[0, "centre"] = "Hull"
    table[::-1].to_csv("new.txt", index=False)
    found = pcdm_ooc.predict("run", "g", covariates="new.txt")
    assert found["predictions"][1:] == pytest.approx(wanted[1:], abs=1e-5)
    assert found["unseen_levels"] == {"centre": 1}


def test_a_cohort_has_strata_and_entry_times():
    table = write_pgen("g", drawn(False))
    table.assign(end=table.age + 1 + table.index % 5, died=table.index % 3 > 0).astype(
        {"died": int}
    ).to_csv("t.csv", index=False)
    roles = {
        "target": "t.csv:end",
        "event": "t.csv:died",
        "entry": "t.csv:age",
        "strata": "t.csv:centre",
    }
    seen = Rows.of(pcdm_ooc.import_file("g", "p", **roles)).read()
    assert seen.entries.tolist() == table.age.tolist()
    assert pd.factorize(seen.strata)[0].tolist() == table.centre.factorize()[0].tolist()
    pcdm_ooc.fit("g.pgen", "model", min_ratio=0.3, **roles)
    assert pcdm_ooc.predict("model", "g", strata="t.csv", times=60)["survival"].shape == (PEOPLE, 1)


@pytest.mark.parametrize("flipped", [2, 20])
def test_strands_are_flipped_where_the_alleles_tell(capsys, flipped):
    copies, alleles = np.nan_to_num(drawn(False)[:30]), ["G\tA"] * 26 + ["A\tT", "C\tG"] * 2
    write_pgen("g", copies, alleles)
    result = pcdm_ooc.solve(
        pcdm_ooc.import_file("g", "p", target="g.psam:height"), "run", penalty="l2", lam=9
    )
    alleles[:flipped] = ["T\tC", *["C\tT"] * (flipped - 1)]
    write_pgen("new", np.vstack([2 - copies[0], copies[1:]]), alleles)
    found = pcdm_ooc.predict("run", "new")
    if flipped == 20:
        copies[26:] = copies[26:].mean(axis=1, keepdims=True)
    assert found["predictions"] == pytest.approx(result.x.toarray() @ copies)
    assert (found["other_strand"], found["unknown_strand"]) == (flipped, 4)
    assert "'v26', 'v27'" in capsys.readouterr().err


def test_a_cohort_without_most_of_the_weight_is_refused(pcdm):
    table = write_pgen("g", copies := np.nan_to_num(drawn(False)[:30]))
    table.assign(height=9 * copies[29] + copies[:9].sum(axis=0) / 9).to_csv("t.csv", index=False)
    pcdm_ooc.solve(pcdm_ooc.import_file("g", "p", target="t.csv:height"), "run", lam=0.01)
    write_pgen("short", copies[:29])
    write_pgen("other", copies, ["G\tC"] * 20 + ["G\tA"] * 10)
    pcdm("import", "short", "q", "--like", "p")
    for data in "short.pgen", "q":
        pcdm("predict", "run", data, "--out", "s.csv").assert_refused("of the model's weight")
    assert pcdm_ooc.predict("run", "other")["absent_variants"] == 20


@pytest.mark.parametrize(
    ("name", "change", "flags", "message"),
    [
        (
            "g.pvar",
            lambda text: text.rsplit(b"\n", 2)[0],
            [],
            "g.pvar lists 39 variants, but g.pgen has 40",
        ),
        ("g.psam", lambda text: text.rsplit(b"\n", 2)[0], [], "g.psam lists 60 people"),
        (
            "g.pvar",
            lambda text: text.replace(b"v3\tG\tA", b"v3\tG\tA,T"),
            [],
            "two alleles, 1 in all: 'v3'",
        ),
        ("g.pvar", lambda text: text.replace(b"\tALT", b"\tOTHER"), [], "no column ALT"),
        ("g.pgen", lambda text: text[:-40], [], "g.pgen is damaged or cut short"),
        ("g.pgen", lambda text: text[:9], [], "g.pgen is cut short"),
        ("some", lambda _: b"x y\n", ["--keep", "some"], "some has none of the people"),
        ("some", lambda _: b"x y\n", ["--remove", "some"], "some has none of the people"),
        ("few", lambda _: b"rs1\n", ["--extract", "few"], "few names none of the variants"),
        (
            "few",
            bytes,
            ["--extract", "few", "--exclude", "few"],
            "no variant is left after --exclude",
        ),
        ("few", bytes, ["--maf", 5], "--maf must be from 0 to 0.5"),
    ],
)
def test_bad_input_names_its_file(pcdm, name, change, flags, message):
    write_pgen("g", drawn(False))
    Path(name).write_bytes(change(Path(name).read_bytes()))
    pcdm("import", "g.pgen", "p", *flags).assert_refused(message)
    assert not Path("p").exists()
