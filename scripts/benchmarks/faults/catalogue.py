"""The jobs. Each covers several things at once, since each kind of fit is slow to compile."""

import numpy as np

from benchmarks.faults import inputs
from benchmarks.faults.fits import Fit
from benchmarks.faults.inputs import dense, generated, stored
from benchmarks.faults.jobs import Generate, Import, Job

_KNOWN, _VIRTUAL = generated(4000, support=100), generated(12_000, support=20, virtual=True)
_NUMBERS, _SIGNS, _CLASSES = stored("numbers"), stored("signs"), stored("classes")
_WIDE, _WIDE_CLASSES = stored("numbers", 400, 800, 0.2), stored("classes", 400, 800, 0.2)
_TALL, _TALL_SIGNS = stored("numbers", 6000, 25, 0.6), stored("signs", 6000, 25, 0.6)
_RUNS_OF_FOUR, _SCATTERED = np.arange(400) // 4, np.arange(400) % 100
_TABLE_FLAGS = "--target bought --categorical auto --missing mean"

# fmt: off
JOBS: dict[str, Job] = {
    "async": Fit(_KNOWN, "async", method="async"),
    "generate": Generate("--cols 10000"),
    "import-libsvm": Import(inputs.libsvm_file),
    "working-set": Fit(_KNOWN, "working-set"),
    "working-set-disk": Fit(generated(12_000, support=20), "working-set", memory="2800K"),
    "stream-spilled": Fit(_KNOWN, "stream", method="stream", memory="66K"),
    "sync": Fit(_KNOWN, "sync", method="sync", tau=80),
    "virtual": Fit(_VIRTUAL, "working-set", memory="2800K"),
    "shrinking-huber-box": Fit(
        _TALL, "shrinking", loss="huber", penalty="box", lower=-0.1, upper=0.2
    ),
    "blockwise-ridge": Fit(_WIDE, "blockwise", penalty="l2", lam=100, memory="400K"),
    "gram-logistic-unpenalised": Fit(
        _TALL_SIGNS, "gram", loss="logistic", penalty="none", method="gram", memory="1500K"
    ),
    "pattern-elastic-net": Fit(
        stored("signs", values="ones"), "working-set",
        loss="squared-hinge", penalty="elastic-net", lam_ratio=0.05,
    ),
    "genotypes": Fit(inputs.genotypes, "working-set", lam_ratio=0.1, intercept=True),
    "dense-python": Fit(dense("F", 300, 1000), "working-set", lam_ratio=0.02),
    "dense-rows-python": Fit(dense("C", 600, 900), "working-set", lam_ratio=0.02),
    "poisson": Fit(stored("counts"), "working-set", loss="poisson", lam_ratio=0.05),
    "sparse-group": Fit(
        _NUMBERS, "working-set", loss="squared-epsilon-insensitive",
        penalty="sparse-group", groups=_RUNS_OF_FOUR, lam_ratio=0.05,
    ),
    "classes": Fit(_CLASSES, "working-set", loss="logistic", lam_ratio=0.05),
    "classes-shared": Fit(
        _WIDE_CLASSES, "blockwise", loss="logistic", penalty="l2", lam=100, memory="600K"
    ),
    "multinomial": Fit(
        _CLASSES, "working-set", loss="multinomial", lam_ratio=0.1, intercept=True
    ),
    "cox": Fit(stored("times"), "working-set", loss="cox", lam_ratio=0.1, memory="2M"),
    "cox-outgrown": Fit(stored("times"), "blockwise", loss="cox", lam_ratio=0.1, memory="600K"),
    "multi-task": Fit(stored("several"), "working-set", penalty="group", lam_ratio=0.05),
    "hinge-transposed": Fit(_SIGNS, "shrinking", "transposed", loss="hinge", penalty="l2", lam=20),
    "svr-transposed-disk": Fit(
        _WIDE, "blockwise", "transposed",
        loss="epsilon-insensitive", penalty="l2", lam=300, memory="400K",
    ),
    "group-regrouped": Fit(
        _NUMBERS, "working-set", "grouped", penalty="group", groups=_SCATTERED, lam_ratio=0.05
    ),
    "lasso-shifted": Fit(
        stored("numbers", values="a large mean"), "working-set", "shifted",
        lam_ratio=0.05, intercept=True, method="working-set",
    ),
    "path-gram-folds": Fit(_TALL, "gram", n_lams=5, min_ratio=0.1, folds=3),
    "path-classes-folds": Fit(
        _CLASSES, "working-set",
        loss="logistic", n_lams=3, min_ratio=0.2, folds=2, measure="deviance",
    ),
    "path-shared-pool": Fit(_WIDE, "working-set", n_lams=5, min_ratio=0.2, folds=3, memory="600K"),
    "path-shared-cache": Fit(
        _WIDE, "blockwise", penalty="l2", lams="400,200", folds=2, memory="600K"
    ),
    "excerpts-path-folds": Fit(
        _WIDE, "blockwise", n_lams=4, min_ratio=0.2, folds=2, method="blockwise", memory="600K"
    ),
    "excerpts-multinomial": Fit(
        _WIDE_CLASSES, "blockwise", intercept=True, method="blockwise", memory="600K",
        loss="multinomial", n_lams=4, min_ratio=0.3, folds=2, measure="deviance",
    ),
    "slabs-logistic": Fit(
        _TALL_SIGNS, "slabs",
        loss="logistic", penalty="l2", lam=1, intercept=True, method="slabs", memory="400K",
    ),
    "slabs-by-rows": Fit(_WIDE, "slabs", "by-rows", lam_ratio=0.3, method="slabs", memory="600K"),
    # Error rates are compared row for row. Two fits that nudges prove to 1e-8 may differ in one.
    "slabs-path-folds": Fit(
        _TALL_SIGNS, "slabs", tol=1e-12,
        loss="logistic", n_lams=4, min_ratio=0.1, folds=3, measure="deviance", memory="400K",
    ),
    "slabs-dense-multinomial": Fit(
        stored("classes", 3000, 12, 1.0), "slabs", intercept=True, tol=1e-12,
        loss="multinomial", n_lams=3, min_ratio=0.2, folds=2, measure="deviance", memory="200K",
    ),
    "dense-stored": Fit(stored("numbers", 300, 400, 1.0), "working-set", lam_ratio=0.05),
    "import-dense": Import(inputs.dense_file, "--target b"),
    "import-table": Import(inputs.table_file, _TABLE_FLAGS),
    "import-parquet": Import(inputs.parquet_parts, _TABLE_FLAGS),
    "import-plink": Import(inputs.plink_file),
    "generate-virtual": Generate("--cols 10000 --virtual"),
}
# fmt: on
