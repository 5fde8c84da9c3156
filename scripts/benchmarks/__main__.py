import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    asynchronous,
    biobank,
    budgets,
    categorical,
    dense,
    distributed,
    families,
    faults,
    genotypes,
    hard,
    huge,
    importing,
    online,
    passes,
    patterns,
    peers,
    scaling,
    serial,
    small,
    tall,
    text,
    versions,
    whole_fits,
)
from pcdm_ooc.machine.resources import describe_hardware

BENCHMARKS = {
    "async": asynchronous,
    "peers": peers,
    "families": families,
    "dense": dense,
    "small": small,
    "hard": hard,
    "huge": huge,
    "passes": passes,
    "fit": whole_fits,
    "tall": tall,
    "online": online,
    "budgets": budgets,
    "text": text,
    "versions": versions,
    "scaling": scaling,
    "serial": serial,
    "distributed": distributed,
    "faults": faults,
    "import": importing,
    "categorical": categorical,
    "genotypes": genotypes,
    "biobank": biobank,
    "patterns": patterns,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", epilog="The default is async.")
    subparsers = parser.add_subparsers(dest="name", required=True)
    for name, module in BENCHMARKS.items():
        subparser = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        subparser.add_argument(
            "--scratch", type=Path, default=Path("scratch"), help="on the disk to use"
        )
        module.add_arguments(subparser)
    words = sys.argv[1:]
    is_named = words and words[0] in (*BENCHMARKS, "-h", "--help")
    arguments = parser.parse_args(words if is_named else ["async", *words])
    print(describe_hardware(), flush=True)
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        BENCHMARKS[arguments.name].run(arguments, Path(scratch).absolute())


if __name__ == "__main__":
    main()
