"""Clips of episodes as one moving picture."""

import io
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rsrl.core.checks import InputError
from rsrl.core.executor import LocalExecutor
from rsrl.envs.wrappers.models import mujoco_model
from rsrl.episodes.records import Episode
from rsrl.explain.causes import Cause
from rsrl.policies.loading import Loaded
from rsrl.studies.clips import FRAME_RATE, SIZE, Clip, camera, can_draw, clips
from rsrl.studies.task import Task

CAPTION, GAP = 40, 4  # pixels
PAUSE = 1500  # milliseconds, before the picture starts again
ANIMATED = 4  # causes on a page
MOST_BYTES = 2_400_000  # of all its animations; as text they take a third more
PATIENCE = 60  # seconds that drawing them may take
INK, FAILED = "#1f2937", "#c2410c"


def animation(rows: Sequence[Sequence[Clip]], rate: float = FRAME_RATE) -> bytes:
    """A GIF of the clips in a grid. One that has ended stands still."""
    length, font = max(len(clip.frames) for row in rows for clip in row), ImageFont.load_default(14)
    wide = max(SIZE, *(row[0].frames[0].width for row in rows)) + GAP
    high = max(row[0].frames[0].height for row in rows) + CAPTION
    pages = []
    for t in range(length):
        page = Image.new("RGB", (wide * max(map(len, rows)) - GAP, high * len(rows)), "white")
        for i, row in enumerate(rows):
            for j, clip in enumerate(row):
                frame = clip.frames[min(t, len(clip.frames) - 1)]
                page.paste(frame, (j * wide, i * high + CAPTION))
                colour = FAILED if clip.failed and t + 1 >= len(clip.frames) else INK
                text = f"{clip.title}\n{clip.outcome}"
                ImageDraw.Draw(page).text((j * wide + 2, i * high + 3), text, colour, font)
        pages.append(page)
    both = Image.fromarray(np.vstack([np.asarray(pages[0]), np.asarray(pages[-1])]))
    palette = both.quantize(48, Image.Quantize.MAXCOVERAGE)  # one for all, or it flickers
    first, *rest = (page.quantize(palette=palette, dither=Image.Dither.NONE) for page in pages)
    durations = [1000 / rate] * len(rest) + [PAUSE]
    file = io.BytesIO()
    first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return file.getvalue()


def cause_animations(
    task: Task, policy: Loaded, causes: Sequence[Cause], opengl: Callable[[], str | None]
) -> list[bytes | str]:
    """For the largest causes, a GIF of how a typical failure ends; or why there is none.

    They are drawn in a process of their own, so that a renderer which crashes or hangs costs no
    figures. ``opengl`` prepares that process for MuJoCo, or says what is missing.
    """
    if not (episodes := [cause.episodes[0] for cause in causes[:ANIMATED]]):
        return []
    with closing(task.make_env()) as env:
        if not can_draw(env.unwrapped):
            return []
        if mujoco_model(env.unwrapped) is not None and (missing := opengl()):
            return [missing]
    try:
        with LocalExecutor(1) as pool:
            return pool.submit(_endings, task, policy, episodes).result(PATIENCE)
    except InputError as error:
        return [str(error).partition("; ")[0]]
    except TimeoutError:
        return [f"drawing took more than {PATIENCE} seconds"]
    except (Exception, KeyboardInterrupt) as error:
        return [f"drawing stopped with {error!r}"]


def _endings(task: Task, policy: Loaded, episodes: list[Episode]) -> list[bytes | str]:
    env = camera(task, None)
    rate = min(env.metadata.get("render_fps") or FRAME_RATE, FRAME_RATE)
    made = clips(task, policy, env, episodes, "A typical failure", endings=True)
    return [_within(clip, rate, MOST_BYTES // len(made)) for clip in made]


def _within(clip: Clip, rate: float, most: int) -> bytes:
    """With as many of its last frames as fit into so many bytes."""
    while len(gif := animation([[clip]], rate)) > most and len(clip.frames) > 1:
        count = max(int(0.9 * len(clip.frames) * most / len(gif)), 1)
        clip = clip._replace(frames=clip.frames[-count:], outcome="its last steps")
    return gif
