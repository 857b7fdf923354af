"""Choosing an OpenGL library that works without a display."""

import os
import subprocess
import sys

_TRIAL = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>'), 8, 8).close()"


def choose_opengl() -> str | None:
    """Set ``MUJOCO_GL`` unless the user has; return what is wrong if MuJoCo cannot draw.

    Each library is tried in a process of its own, because a failed one spoils the next.
    """
    asked = os.environ.get("MUJOCO_GL")
    usual = {"linux": ["egl", "osmesa", "glfw"], "darwin": ["cgl"]}.get(sys.platform, ["glfw"])
    for name in [asked] if asked else usual:
        variables = os.environ | {"MUJOCO_GL": name}
        trial = subprocess.run([sys.executable, "-c", _TRIAL], env=variables, capture_output=True)
        if trial.returncode == 0:
            os.environ["MUJOCO_GL"] = name
            return None
    os.environ["MUJOCO_GL"] = "disable"  # or importing MuJoCo would fail too
    cause = f"MUJOCO_GL={asked} does not work; unset it, or" if asked else "none was found;"
    return (
        f"drawing a MuJoCo robot needs an OpenGL library, and {cause} install one "
        "(on Debian or Ubuntu: apt install libosmesa6)"
    )
