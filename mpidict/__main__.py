import sys

from mpidict.cli.main import main

sys.exit(main())
