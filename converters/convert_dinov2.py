"""Converts DINOv2-small to Orbax: python converters/convert_dinov2.py model.safetensors OUT"""

import sys

from ec3r_jax.cli import main

if __name__ == "__main__":
    arguments = sys.argv[1:]
    if len(arguments) != 2:
        sys.exit(__doc__)
    sys.exit(main(["weights", "convert", "dinov2-small", arguments[0], "--out", arguments[1]]))
