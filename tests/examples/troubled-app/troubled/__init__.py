"""An app whose server tells its one node, through files in $TROUBLE_FOLDER, what to do wrong next."""

import os
import time
from pathlib import Path

FOLDER = Path(os.environ["TROUBLE_FOLDER"])
TROUBLE = FOLDER / "trouble"


def wait_while(trouble):
    while TROUBLE.read_text() == trouble:
        time.sleep(0.1)
