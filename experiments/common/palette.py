"""Small PNG files whose colours stay true."""

import numpy as np
from PIL import Image

_COLOURS = 256


def with_palette(image: Image.Image) -> Image.Image:
    """The same picture if it has at most 256 colours, and else the nearest in 256 of its own.

    A colour stands for a period here, so none is averaged or dithered. The palette takes, one at
    a time, the colour that it serves worst. Flat areas come first, and rare colours before shades.
    """
    pixels = np.asarray(image.convert("RGB"), dtype=np.int64)
    codes = (pixels @ [1 << 16, 1 << 8, 1]).ravel()
    _, first, index, counts = np.unique(codes, True, True, True)
    colours, weights = pixels.reshape(-1, 3)[first], np.sqrt(counts)

    palette: list[int] = []
    nearest, errors = np.zeros(len(colours), np.uint8), np.full(len(colours), 3 * 256**2)
    while len(palette) < _COLOURS and errors.any():
        chosen = int(np.argmax(weights * errors))
        distances = ((colours - colours[chosen]) ** 2).sum(axis=1)
        nearest[distances < errors] = len(palette)
        errors = np.minimum(errors, distances)
        palette.append(chosen)

    result = Image.fromarray(nearest[index].reshape(pixels.shape[:2]))
    result.putpalette(colours[palette].ravel().tolist())
    return result
