"""An app whose server tells its one node, through files in $TROUBLE_FOLDER, what to do wrong next."""

import os
from pathlib import Path

FOLDER = Path(os.environ["TROUBLE_FOLDER"])
TROUBLE = FOLDER / "trouble"
