import sys

from lognormal_ocp.cli import main

sys.exit(main())
