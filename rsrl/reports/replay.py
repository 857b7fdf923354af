"""Clips of episodes as one moving picture."""

import io
from collections.abc import Sequence

from PIL import Image, ImageDraw, ImageFont

from rsrl.studies.clips import FRAME_RATE, SIZE, Clip

CAPTION, GAP = 40, 4  # pixels
PAUSE = 1500  # milliseconds, before the picture starts again
INK, FAILED = "#1f2937", "#c2410c"


def animation(rows: Sequence[Sequence[Clip]]) -> bytes:
    """A GIF of the clips in a grid. One that has ended stands still."""
    length, font = max(len(clip.frames) for row in rows for clip in row), ImageFont.load_default(14)
    wide, high = SIZE + GAP, max(row[0].frames[0].height for row in rows) + CAPTION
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
    palette = pages[-1].quantize(48, Image.Quantize.MAXCOVERAGE)  # one for all, or it flickers
    first, *rest = (page.quantize(palette=palette, dither=Image.Dither.NONE) for page in pages)
    durations = [1000 / FRAME_RATE] * len(rest) + [PAUSE]
    file = io.BytesIO()
    first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return file.getvalue()
