"""nginx in front of SuperLink, with this folder's nginx.conf."""

import os
import shutil
from pathlib import Path

from processes import LOOPBACK

CONFIG = Path(__file__).with_name("nginx.conf")
READY = "start worker process"
MISSING = (
    "nginx was not found, so the nodes connect straight to SuperLink. On one machine that changes nothing, but a real\n"
    "deployment needs the proxy. To try it, install nginx: `sudo apt-get install nginx`, or `brew install nginx`."
)


def find_nginx() -> str | None:
    """Debian puts it in /usr/sbin, which only root has on its PATH."""
    return shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin:/usr/local/sbin")


def prepare_proxy(nginx: str, folder: Path, certificates: Path, port: int, superlink_port: int) -> list[object]:
    """Write the config into a new folder, in which nginx keeps all its files. Return the command that starts it."""
    folder.mkdir()
    text = CONFIG.read_text()
    text = text.replace(f"{LOOPBACK}:8001", f"{LOOPBACK}:{superlink_port}")
    text = text.replace("listen 8000", f"listen {LOOPBACK}:{port}")
    text = text.replace(" certs/server.", f" {os.path.relpath(certificates, folder)}/server.")
    (folder / CONFIG.name).write_text(text)
    # Root's nginx would switch to the user "nobody", whom a container may lack, and who cannot enter this folder.
    same_user = ["-g", "user root root;"] if os.geteuid() == 0 else []
    return [nginx, "-p", folder, "-c", CONFIG.name, "-e", "stderr", *same_user]
