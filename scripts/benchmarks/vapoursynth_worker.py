"""VapourSynth's AVX2 BM3D, run by a Python of its own: see `peers.VapourSynthBM3D`.

It reads requests from standard input, and answers with the frames and the seconds that they took.
"""

import pickle
import sys
import time

import numpy as np
import vapoursynth as vs

# Its best settings at σ = 25 are two passes at these multiples of σ.
FIRST_PASS, SECOND_PASS, SEARCH_RANGE = 37 / 25, 33 / 25, 9


def denoise(frames, sigma, block_step):
    count, height, width = frames.shape
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.GRAYS, length=count)

    def fill(n, f):
        frame = f.copy()
        np.asarray(frame[0])[:] = frames[n]
        return frame

    noisy = vs.core.std.ModifyFrame(blank, blank, fill)
    options = {"block_step": block_step, "bm_range": SEARCH_RANGE}
    basic = vs.core.bm3dcpu.BM3D(noisy, sigma=FIRST_PASS * sigma, **options)
    final = vs.core.bm3dcpu.BM3D(noisy, ref=basic, sigma=SECOND_PASS * sigma, **options)
    start = time.perf_counter()
    results = [np.array(frame[0]) for frame in final.frames()]
    return np.stack(results).tobytes(), time.perf_counter() - start


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):
        content, shape, sigma, block_step = pickle.load(sys.stdin.buffer)
        frames = np.frombuffer(content, np.float32).reshape(shape)
        pickle.dump(denoise(frames, sigma, block_step), sys.stdout.buffer)
        sys.stdout.buffer.flush()
