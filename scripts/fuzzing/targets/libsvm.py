"""LIBSVM text; and with it compression, archives, text encodings and the recognition of formats."""

from fuzzing.cases import Case
from fuzzing.target import Target
from fuzzing.targets.seeding import IMPORT_FLAGS, importing, stored

TEXT = b"1 1:0.5 3:-2\n-1 2:1.25e-3 4:7\n1 1:1 2:2 3:3 4:4\n"
_OTHERS = [
    b"# made by hand\n+1 qid:3 0:1 7:1 # remark\n\n-1 qid:3 2:1 2:1 1:1\n0\n",
    b"2.5\t10:1e10\t3:.5\r\n-0.0\t1:0\t200:0.1234567890123456789012\r\n3 5:1D+2",
    b"".join(b"%d %d:%d.5 %d:1\n" % (k % 3, k % 7 + 1, k, k + 9) for k in range(40)),
    b"1 1:1e308 1:-1e308 2:1e308 2:1\n",
]


def _seeds() -> list[Case]:
    return [
        *(importing({"a.svm": text}) for text in (TEXT, *_OTHERS)),
        importing({"a.svm": TEXT}, "--target=b.txt", beside={"b.txt": b"1\n2\n3\n"}),
        importing({"a.svm": _OTHERS[2]}, "--like=train", beside=stored({"a.svm": TEXT})),
        importing({"parts/1.svm": TEXT, "parts/2.svm": _OTHERS[0]}, source="parts"),
    ]


TARGET = Target(
    _seeds,
    b"qid: qid:1 q qi : :: 1: :1 1:1 0:0 -1:1 1,2 # % @relation <html { [[ BZh PAR1 ustar".split(),
    {"import": IMPORT_FLAGS | {"--key": ["data"], "--transpose": [None]}},
)
