"""A file's format, told by its content."""

import importlib
import itertools
import re
from typing import Any

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats import libsvm, matrix_market
from pcdm_ooc.formats.reading import FileMatrix, Request
from pcdm_ooc.formats.streams import ByteStream
from pcdm_ooc.formats.tables.records import Records
from pcdm_ooc.formats.tables.sheet import Sheet
from pcdm_ooc.formats.tables.text_sheet import TextSheet
from pcdm_ooc.formats.text import Lines, lines_of

_BINARY = {  # each is imported when needed, for h5py and pyarrow are slow to
    rb"\x93NUMPY": "numpy_files.read_npy",
    rb"MATLAB 7\.3 MAT": "hdf5.read",
    rb"MATLAB 5\.0 MAT": "matlab.read",
    rb"PAR1(\x15|\Z)": "tables.arrow_sheets.read_parquet",
    rb"ARROW1(\0|\Z)|\xff{4}...\0": "tables.arrow_sheets.read_arrow",
    rb"l\x1b([\0-\x11]|\Z)": "plink.reading.read_one",
}
_ZIP, _TAR = rb"PK(\x03\x04|\x05\x06)", rb".{257}ustar(\0|  \0)"
_ZIPPED = {"npz": "numpy_files.read_npz", "xlsx": "tables.workbooks.read_workbook"}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_PLACES = (0, *(512 << power for power in range(12)))  # a user block may come first
_AS_CSV, _UNPACK = "save it as CSV", "unpack it first"
_BY_PLINK = "convert it with plink2 --{} FILE --make-bed"
_PLINK_TEXT = {".ped": (".map", "file"), ".tped": (".tfam", "tfile"), ".gen": (".sample", "data")}
"""Such text looks like any table, and so is told by its suffix and that of the file beside it."""
_UNREAD = {
    rb"FEA1[\0-\x08]": ("a Feather file of version 1", "save it as version 2"),
    rb"ORC[\0-\x08\x11]|ORC\n.\n": ("an ORC file", _AS_CSV),
    rb"Obj\x01": ("an Avro file", _AS_CSV),
    rb"\xd0\xcf\x11\xe0": ("an Excel .xls or other Office file", _AS_CSV),
    rb"SQLite format 3\0": ("an SQLite database", "save a table as CSV"),
    rb".{8}DUCK.\0": ("a DuckDB database", "save a table as CSV"),
    rb"RD[XAB][23]\n|[XB]\n.?\0\0": ("an R data file", _AS_CSV),
    rb"<stata_dta>": ("a Stata file", _AS_CSV),
    rb"\$FL[23]@": ("an SPSS file", _AS_CSV),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _AS_CSV),
    rb"CDF[\x01\x02\x05]": ("a classic NetCDF file", "save it as NetCDF-4"),
    rb"(\xef\xbb\xbf)?(##fileformat=VCF|#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t)": (
        "a VCF file",
        _BY_PLINK.format("vcf"),
    ),
    rb"BCF[\x02\x04]": ("a BCF file", _BY_PLINK.format("bcf")),
    rb"...\0...\0.{8}bgen": ("a BGEN file", _BY_PLINK.format("bgen")),
    rb"COREARRAYx0A": ("a GDS file", "save it as PLINK's .bed"),
    rb"BAM\x01|CRAM[\x01-\x04]|@HD\tVN:": ("a file of aligned reads", "give genotypes or counts"),
    rb"\x80[\x02-\x05]": ("a Python pickle", "save it with numpy.save, or as CSV"),
    rb"%PDF-": ("a PDF document", "save its table as CSV"),
    rb"(?i)\s*<(\?xml|!doctype|html)": ("XML or a web page", "save its table as CSV"),
    rb'\s*(\{\s*"|\[\s*[\[{])': ("JSON", _AS_CSV),
    rb"(?i)(\s|%[^\n]*\n)*@relation\s": ("an ARFF file", _AS_CSV),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the data with git lfs pull"),
    rb"\x04\x22\x4d\x18": ("compressed with LZ4", _UNPACK),
    rb"\x1f\x8b|\xfd7zXZ\0|BZh\d1AY|\x28\xb5\x2f\xfd": ("compressed twice", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7-Zip or RAR archive", _UNPACK),
    _ZIP + b"|" + _TAR: ("an archive within an archive", _UNPACK),
}
_MATRIX_MARKET = re.compile(rb"\s*%{1,2}matrixmarket\s", re.IGNORECASE)
_LINE = re.compile(rb"^[ \t]*([^#\s][^#\n]{0,200})", re.MULTILINE)
_PAIR = re.compile(rb"(-?\d+|qid):[^:]*")
_DATE = re.compile(rb"\d([-/.])\w+\1\d+$")
_LABEL_ALONE = re.compile(rb"[-+.\deEdD]+\s*")
_LINES_LOOKED_AT, _BYTES_LOOKED_AT = 200, 1 << 16


def _has_pairs(line: bytes) -> bool:
    """Whether most words after its label are index:value. A time of day after a date is not."""
    label, *words = line.split()
    if not words:
        return bool(re.fullmatch(rb"\d+:[-+.\deE]+", label))
    pairs = sum(bool(_PAIR.fullmatch(word)) for word in words)
    return 2 * (pairs - bool(_DATE.search(label))) > len(words)


def _is_libsvm(text: bytes) -> bool:
    """Its first line with more than a label has pairs, or most do. A table's title could too."""
    lines = (found[1] for found in _LINE.finditer(text))
    longer = (line for line in lines if not _LABEL_ALONE.fullmatch(line))
    if not (telling := list(itertools.islice(longer, _LINES_LOOKED_AT))):
        return bool(re.search(rb"(?m)^[^#\n]*:", text))  # or else one column of numbers
    if 2 * sum(map(_has_pairs, telling)) > len(telling):
        return True
    return not telling[0][:1].isalpha() and _has_pairs(telling[0])


def _binary_reader(stream: ByteStream) -> str | None:
    """Raise an InputError for a well-known format that has no reader."""
    for magic, reader in _BINARY.items():
        if re.match(magic, stream.head, re.DOTALL):
            return reader
    if any(stream.head.startswith(_HDF5, place) for place in _HDF5_PLACES):
        return "hdf5.read"
    for signature, (kind, remedy) in _UNREAD.items():
        if re.match(signature, stream.head[:_BYTES_LOOKED_AT], re.DOTALL):
            raise InputError(f"{stream.path} is {kind}, which pcdm does not read: {remedy}")
    companion, option = _PLINK_TEXT.get(stream.path.suffix, ("", ""))
    if companion and stream.path.with_suffix(companion).exists():
        raise InputError(
            f"{stream.path} holds genotypes as text, which pcdm does not read: convert it with "
            f"plink --{option} {stream.path.with_suffix('')} --make-bed"
        )
    return None


def _imported(reader: str) -> Any:
    module, _, name = reader.rpartition(".")
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)


def open_file(request: Request) -> tuple[FileMatrix | Sheet, ByteStream]:
    stream = request.stack.enter_context(ByteStream.open(request.path))
    if re.match(_TAR, stream.head, re.DOTALL):
        stream = _imported("archives.member_of_tar")(request, stream)
    elif re.match(_ZIP, stream.head):
        file = stream.as_file(request.scratch / "archive")
        if reader := _ZIPPED.get(_imported("archives.kind_of_zip")(request, file)):
            return _imported(reader)(request, file), stream
        stream = _imported("archives.member_of_zip")(request, file)
    if reader := _binary_reader(stream):
        if request.key is not None and reader.startswith(("tables", "plink")):
            raise InputError(f"--key is for files with several arrays, unlike {request.path}")
        return _imported(reader)(request, stream.as_file(request.scratch / "copy")), stream
    if request.key is not None:
        raise InputError(f"--key is for files with several arrays, and {request.path} is text")
    text, start = lines_of(stream, request.text_encoding), list[Lines]()
    for lines in text:
        start.append(lines)
        if sum(len(piece.text) for piece in start) >= _BYTES_LOOKED_AT:
            break
    head, text = b"".join(lines.text for lines in start), itertools.chain(start, text)
    if _MATRIX_MARKET.match(head):
        return matrix_market.read(request, text), stream
    if not request.is_for_targets and _is_libsvm(head):
        return libsvm.read(request, text), stream
    return TextSheet(request, Records(request, text)), stream
