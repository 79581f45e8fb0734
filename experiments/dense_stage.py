"""Times the dense stage of whichever version is on the path, for dense.py and over its pipes."""

import dataclasses
import pickle
import sys
import time

from ec3r_jax.slam.records import View  # type: ignore[import-not-found]

from ec3r_jax.geometry.camera import Camera
from ec3r_jax.slam.dense import complete_depth, fuse
from ec3r_jax.threads import libraries_held_back
from ec3r_jax.user_cache import keep_compiled_programs

if __name__ == "__main__":
    keep_compiled_programs()
    rows, options = pickle.load(sys.stdin.buffer)
    names = [field.name for field in dataclasses.fields(View)]
    views = [
        View(**{n: row[n] for n in names} | {"camera": Camera(*row["camera"])}) for row in rows
    ]
    with libraries_held_back():
        for some in (views[:6], views):  # The first round compiles.
            start = time.process_time()
            _, cloud = fuse(complete_depth(some, **options), **options)
    pickle.dump((cloud.points, cloud.colours, time.process_time() - start), sys.stdout.buffer)
