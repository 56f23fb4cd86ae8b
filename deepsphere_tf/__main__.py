import sys

from deepsphere_tf._cli import main

if __name__ == "__main__":
    sys.exit(main())
