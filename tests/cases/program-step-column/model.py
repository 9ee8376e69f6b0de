"""Prints every second day of one run."""

import math
import random
import sys

growth, rng = float(sys.argv[1]), random.Random(int(sys.argv[2]))
print("Step,Infected")
for step in range(0, 21, 2):
    level = 200 * math.exp(growth * step)
    print(f"{step},{round(rng.gauss(level, level**0.5))}")
