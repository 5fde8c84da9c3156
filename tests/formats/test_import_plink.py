"""PLINK files. Those in tests/plink were written by PLINK 1.9, with --dummy and --recode A."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcdm_ooc
from support import ROOT, contents, load, random_calls, write_bed

SAMPLE = ROOT / "tests" / "plink" / "cohort"
PLINK = shutil.which("plink1.9") or shutil.which("plink")


def imputed(calls, like=None):
    return np.where(np.isnan(calls), np.nanmean(calls if like is None else like, axis=0), calls)


@pytest.mark.parametrize("version", [1, 2])
def test_values_are_those_of_plinks_own_recoding(pcdm, version):
    raw = pd.read_csv(f"{SAMPLE}.raw", sep=" ")
    raw = raw[raw["PHENOTYPE"] != -9]
    calls = raw.iloc[:, 6:].to_numpy()
    assert len(calls) % 4 and np.isnan(calls).any()
    report = pcdm("import", SAMPLE, "problem", "--format-version", version, "--json").json
    A, b = load("problem")
    assert np.allclose(A.toarray(), imputed(calls), rtol=1e-15, atol=0)
    assert np.array_equal(b, raw["PHENOTYPE"])
    assert report["layout"] == ["sparse", "genotypes"][version - 1]
    assert report["missing_calls"].startswith(f"{np.isnan(calls).sum()},")
    names, encoding = (
        json.loads(Path("problem", f"{n}.json").read_text()) for n in ("names", "encoding")
    )
    counted = [
        f"{name}_{alleles.split()[0]}"
        for name, alleles in zip(names, encoding["alleles"], strict=True)
    ]
    assert counted == list(raw.columns[6:])


@pytest.mark.skipif(not PLINK, reason="PLINK 1.9 is not installed")
def test_plinks_score_of_our_export_is_our_prediction(pcdm):
    def plink(words):
        subprocess.run([PLINK, *words.split(), "--memory", "256"], check=True, capture_output=True)

    plink("--dummy 301 400 0.05 0 acgt scalar-pheno --seed 1 --make-bed --out cohort")
    assert pcdm("import", "cohort.bed", "problem").code == 0
    fit = pcdm("solve", "problem", "--out", "run", "--lam-ratio", 0.3, "--intercept", "--json").json
    assert pcdm("export", "run", "model.score").code == 0
    plink("--bfile cohort --score model.score header sum --out scored")
    scores = pd.read_csv("scored.profile", sep=r"\s+")["SCORESUM"]
    assert fit["nonzeros"] > 20
    for data in ("cohort.bed", "problem"):
        ours = pcdm_ooc.predict("run", data, quiet=True)["predictions"]
        assert np.allclose(ours, scores + fit["intercept"], rtol=0, atol=1e-5)  # it prints 6 digits


@pytest.fixture
def cohort(pcdm):
    """Its phenotypes and covariates are in other orders, and each lacks somebody."""
    rng = np.random.default_rng(0)
    calls, ages = random_calls(rng, 90, 30), rng.integers(20, 70, 90)
    heights = 0.01 * ages + np.nan_to_num(calls[:, 3] - calls[:, 7]) + rng.standard_normal(90)
    write_bed("cohort", calls)
    table = pd.DataFrame({"#FID": "f", "IID": [f"p{k}" for k in range(90)]})
    traits = table.assign(height=heights, ill=rng.integers(1, 3, 90))
    traits.loc[4, "height"] = -9
    traits[::-1].to_csv("traits.txt", sep=" ", index=False)
    others = table[["IID"]].assign(age=ages, site="north", sex=rng.integers(0, 2, 90))
    others.drop(index=9).sample(frac=1, random_state=0).to_csv("others.csv", index=False)
    kept = np.delete(np.arange(90), [4, 9])
    return calls, others[["age", "sex"]].to_numpy(), heights, kept


FLAGS = "--target", "traits.txt:height", "--covariates", "others.csv:age,sex"


def test_people_are_matched_by_identifier_and_covariates_are_not_penalised(pcdm, cohort):
    calls, covariates, heights, kept = cohort
    outcome = pcdm("import", "cohort.bed", "problem", *FLAGS, "--json")
    assert outcome.json["rows_left_out"] == 2 and "2 of its 90 people" in outcome.err
    A, b = load("problem")
    assert np.allclose(A.toarray(), np.hstack([covariates[kept], imputed(calls[kept])]))
    assert np.array_equal(b, heights[kept])
    result = pcdm_ooc.solve("problem", lam=1e6, intercept=True, tol=1e-12, quiet=True)
    plain = np.linalg.lstsq(np.column_stack([covariates[kept], np.ones(88)]), b)[0]
    assert np.allclose(result.x.toarray().ravel(), [*plain[:2], *[0] * 30], atol=1e-6)


def test_new_people_may_have_other_variants_and_count_the_other_allele(pcdm, cohort):
    calls, covariates, _, kept = cohort
    pcdm("import", "cohort.bed", "problem", *FLAGS)
    result = pcdm_ooc.solve("problem", "run", lam=2, intercept=True, quiet=True)
    order = [k for k in range(29, -1, -1) if k != 7]
    new = np.column_stack([calls[:, order], np.zeros(90)])
    new[:, ::2] = 2 - new[:, ::2]
    write_bed("new", new, [*(f"rs{k}" for k in order), "extra"], ["G A", "A G"] * 15)
    calls = calls.copy()
    means = np.nanmean(calls[kept], axis=0)
    calls[:, 7] = np.nan
    A = np.delete(np.hstack([covariates, np.where(np.isnan(calls), means, calls)]), 9, axis=0)
    wanted = A @ result.x.toarray().ravel() + result.intercept
    found = pcdm_ooc.predict("run", "new.bed", covariates="others.csv", quiet=True)
    assert np.allclose(found["predictions"], wanted) and found["left_out"].tolist() == [9]
    outcome = pcdm("import", "new.bed", "test", "--like", "problem", "--covariates", "others.csv")
    assert "1 variants of the training data are absent" in outcome.err
    assert np.allclose(load("test")[0].toarray(), A)
    pcdm("predict", "run", "new.bed", "--out", "p.csv").assert_refused("--covariates", "'age'")
    pcdm("export", "run", "model.csv")
    table = pd.read_csv("model.csv", keep_default_na=False).set_index("name")
    assert table["allele"][["age", "rs3"]].tolist() == ["", "A"]


def test_a_file_for_each_chromosome_is_one_matrix(pcdm):
    calls, folder = random_calls(np.random.default_rng(0), 10, 12), Path("parts")
    folder.mkdir()
    write_bed("whole", calls, phenotypes=np.arange(10) + 0.5)
    for number, variants in zip((1, 2, 10), np.split(np.arange(12), 3), strict=True):
        write_bed(
            f"parts/chr{number}",
            calls[:, variants],
            [f"rs{k}" for k in variants],
            phenotypes=np.arange(10) + 0.5,
        )
    Path("whole.bed.gz").write_bytes(gzip.compress(Path("whole.bed").read_bytes()))
    for source in ("parts", "whole.bed.gz"):
        assert pcdm("import", source, f"{source}.d").code == 0
    ours, theirs = contents("parts.d"), contents("whole.bed.gz.d")
    assert [name for name in ours if ours[name] != theirs[name]] == ["problem.json"]
    write_bed("parts/chr3", calls[:9])
    pcdm("import", "parts", "other").assert_refused("chr3.fam", "other people")


def test_zero_is_missing_among_cases_and_controls(pcdm):
    write_bed("cohort", np.ones((5, 2)), phenotypes=[1, 2, 0, -9, 2])
    assert "0 is taken as missing" in pcdm("import", "cohort.bed", "problem").err
    assert load("problem")[1].tolist() == [1, 2, 2]


def test_names_that_look_like_formulas_stay_text_in_a_score(pcdm):
    calls = random_calls(np.random.default_rng(0), 30, 3)
    names, alleles = ["=1+1", '"a"', "rs1;rs2"], ["=A G", "- T", "C T"]
    write_bed("cohort", calls, names, alleles, phenotypes=np.arange(30) + 0.5)
    pcdm("import", "cohort.bed", "problem")
    pcdm("solve", "problem", "--out", "run", "--lam", 0.01)
    pcdm("export", "run", "model.score")
    lines = [line.split("\t")[:2] for line in Path("model.score").read_text().splitlines()]
    assert lines[1:] == [["'=1+1", "'=A"], ['\'"a"', "-"], ["rs1;rs2", "C"]]


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("cohort.bed", lambda content: content[:-1], "cut short"),
        ("cohort.bed", lambda content: content[:2], "cut short"),
        ("cohort.bed", lambda content: b"", "empty"),
        ("cohort.bed", lambda content: content + b"\0", "too long"),
        ("cohort.bed", lambda content: content[:2] + b"\0" + content[3:], "person by person"),
        ("cohort.bim", lambda content: content * 1000, "cut short"),
        ("cohort.bim", lambda content: content[:-5], "line 30"),
        ("cohort.fam", lambda content: b"", "empty"),
        ("cohort.fam", None, "missing"),
        ("traits.txt", lambda content: content.replace(b"p", b"q"), "none of the people"),
        ("traits.txt", lambda content: content + b"f p3 1 1\n", "twice"),
        (
            "others.csv",
            lambda content: content.replace(b"north,1", b"north,north", 1),
            "'north' is not a number",
        ),
    ],
)
def test_damaged_files_are_refused(pcdm, cohort, name, change, cause):
    Path(name).write_bytes(change(Path(name).read_bytes())) if change else Path(name).unlink()
    pcdm("import", "cohort.bed", "problem", *FLAGS[: 4 * (cause != "empty")]).assert_refused(cause)
    assert not Path("problem").exists()


def test_one_of_several_phenotypes_must_be_chosen(pcdm, cohort):
    outcome = pcdm("import", "cohort.bed", "problem", "--target", "traits.txt")
    outcome.assert_refused("'height', 'ill'", "traits.txt:height")
