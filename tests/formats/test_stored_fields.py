"""A problem's JSON files with the right checksums but the wrong fields, as others might write."""

import json
import shutil
from pathlib import Path

import pytest

from pcdm_ooc.storage.checksums import checksum_of
from pcdm_ooc.storage.manifest import ENCODING, MANIFEST, NAMES, seal

SAMPLES = Path(__file__).parent.parent / "samples"
ABSENT = object()


def rewrite(sample, name, change):
    """Copy a sample to `train`, and give a file other bytes, or some other fields."""
    folder = shutil.copytree(SAMPLES / sample, Path("train"))
    if isinstance(change, dict):
        fields = json.loads((folder / name).read_text())
        for path, value in change.items():
            parent, _, key = path.rpartition(":")
            holder = fields[parent] if parent else fields
            holder[key] = value
            if value is ABSENT:
                del holder[key]
        change = json.dumps(fields).encode()
    (folder / name).write_bytes(change)
    manifest = json.loads((folder / MANIFEST).read_text())
    del manifest["own_checksum"]
    if name != MANIFEST:
        manifest["checksums"][name] = checksum_of(change)
    (folder / MANIFEST).write_text(json.dumps(manifest | {"own_checksum": seal(manifest)}))


@pytest.mark.parametrize(
    "sample, change, cause",
    [
        ("v2/encoded", {"cols": ABSENT}, "it has no cols"),
        ("v2/encoded", {"colour": 1}, "unknown field 'colour'"),
        ("v2/encoded", {"rows": "3"}, "its rows is of the wrong type"),
        ("v2/encoded", {"omega": True}, "its omega is of the wrong type"),
        ("v2/encoded", {"labels": ["a", 1]}, "its labels is of the wrong type"),
        ("v2/encoded", {"lam": float("nan")}, "its lam is of the wrong type"),
        ("v2/encoded", {"lam": 10**400}, "its lam is of the wrong type"),
        ("v2/encoded", {"checksums:b.npy": ABSENT}, "no checksum for b.npy"),
        ("v2/encoded", {"target_count": 2}, "no checksum for more_targets.npy"),
        ("v2/encoded", {"origin:target": 1}, "the target of its origin"),
        ("v2/encoded", {"origin:index_base": -1}, "neither 0 nor 1"),
        ("v2/genotypes", {"rows": 0}, "its rows is out of range"),
        ("v2/genotypes", {"virtual": True}, "its layout"),
        ("v2/uniform", {"origin:cols": 7}, "another shape"),
        ("v2/uniform", {"origin:profile": "flat"}, "its origin is not one"),
        ("v2/uniform", {"origin:seed": ABSENT}, "its origin is not one"),
        ("v2/uniform", {"f_star": ABSENT}, "its optimum is incomplete"),
        ("v2/uniform", {"checksums:optimum/values.npy": ABSENT}, "no checksum for optimum"),
    ],
)
def test_a_wrong_manifest_is_refused_by_its_field(pcdm, sample, change, cause):
    rewrite(sample, MANIFEST, change)
    pcdm("verify", "train").assert_refused(f"{MANIFEST} is damaged", cause)


@pytest.mark.parametrize(
    "sample, name, change, cause",
    [
        ("v2/encoded", NAMES, b"[\xff", "not valid JSON"),
        ("v2/encoded", NAMES, b'["a"]', "it does not list"),
        ("v2/encoded", ENCODING, b"7", "not a JSON object"),
        ("v2/encoded", ENCODING, {"dropped": 0.5}, "its dropped is of the wrong type"),
        ("v2/encoded", ENCODING, {"levels": {"a": [[]]}}, "its levels is of the wrong type"),
        ("v2/encoded", ENCODING, {"levels": {}}, "it does not describe"),
        ("v2/encoded", ENCODING, {"missing": "guess"}, "its missing is not one of"),
        ("v2/encoded", ENCODING, {"missing": "mean", "means": None}, "it has no means"),
        ("v2/genotypes", ENCODING, {"means": [0.5]}, "too few means"),
    ],
)
def test_wrong_names_or_encoding_are_refused_before_any_use(pcdm, sample, name, change, cause):
    rewrite(sample, name, change)
    Path("new.csv").write_text("a,b\n1,2\n")
    like = "import", "new.csv", "new", "--like", "train"
    for words in like, ("solve", "train", "--out", "run", "--lam", 1):
        pcdm(*words).assert_refused(f"{name} is damaged", cause)


def test_an_optimum_outside_the_columns_is_refused(pcdm):
    name = "optimum/indices.npy"
    content = (SAMPLES / "v2/uniform" / name).read_bytes()
    rewrite("v2/uniform", name, content[:-24] + (10**6).to_bytes(8, "little") + content[-16:])
    pcdm("verify", "train").assert_refused(f"{name} is damaged", "do not rise")
