"""Print setup.py's lower bounds as pip constraints: python scripts/floors.py"""

import re
from pathlib import Path

if __name__ == "__main__":
    setup = (Path(__file__).parents[1] / "setup.py").read_text(encoding="utf-8")
    for name, floor in re.findall(r"""["']([\w-]+)>=([\w.]+)""", setup):
        print(f"{name}=={floor}")
