"""A simulator in a program of its own, which the recipe in child_process.py talks to. It could be written in C.

It integrates dx = (p + x − x³) dt + 0.01 dW. It reads commands by lines, and answers each with the present x.
"""

import math
import random
import sys

x = -1.0
for line in sys.stdin:
    command, *numbers = line.split()
    if command == "set":
        x = float(numbers[0])
    elif command == "run":
        p, time, noise = float(numbers[0]), float(numbers[1]), random.Random(numbers[2])
        steps = math.ceil(time / 0.02)
        for dt in [time / steps] * steps:
            x += (p + x - x**3) * dt + noise.gauss(0, 0.01 * math.sqrt(dt))
    print(repr(x), flush=True)
