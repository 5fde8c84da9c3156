import sys

from pcdm_ooc.cli import main

if __name__ == "__main__":
    sys.exit(main())
