import numpy as np

from pcdm_ooc.checkpointing import fits


def test_solutions_beyond_the_room_come_back_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(fits, "_STORE_BYTES", 1000)
    store, random = fits.SolutionStore(tmp_path), np.random.default_rng(0)
    solutions = [
        [(np.sort(random.choice(10**12, count)), random.normal(size=count)) for count in counts]
        for counts in ([3, 500, 0, 7], [0], [40, 1])
    ]
    readers = [store.keep(pieces) for pieces in solutions]
    for read, pieces in reversed(list(zip(readers, solutions, strict=True))):
        for (indices, values), piece in zip(read(), pieces, strict=True):
            assert np.array_equal(indices, piece[0]) and np.array_equal(values, piece[1])
    assert not list(tmp_path.iterdir())
