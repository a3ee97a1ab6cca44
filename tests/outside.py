"""A simulator behind integer handles, as a C library offers one, which keeps count of what is done with them."""

import struct

import numpy as np

import stochcont_lab as scl

FOLD = 2 / 27**0.5


class Library:
    """Each slot holds the x of dx = (p + x − x³) dt + 0.01 dW. It raises if a closed one is used or closed again."""

    def __init__(self):
        self.slots, self.made, self.created, self.most, self.used, self.fault = {}, 0, 0, 0, [], None

    def open(self, x):
        self.slots[handle := self.made] = x
        self.made, self.most = self.made + 1, max(self.most, len(self.slots))
        return handle

    def initial(self, p, rng):
        self.created += 1
        return self.open(-1.0)

    def evolve(self, handle, p, tau, rng):
        if self.fault:
            raise self.fault
        self.used.append(handle)
        x, steps = self.slots[handle], int(np.ceil(tau / 0.05))
        for noise in (0.01 * np.sqrt(tau / steps) * rng.standard_normal(steps)).tolist():
            x += (p + x - x**3) * tau / steps + noise
        self.slots[handle] = x
        return handle

    def model(self, *hooks, **options):
        known = {
            "copy": lambda handle: self.open(self.slots[handle]),
            "close": lambda handle: self.slots.pop(handle),
            "dump": lambda handle: struct.pack("d", self.slots[handle]),
            "restore": lambda data: self.open(*struct.unpack("d", data)),
            "lift": lambda x, p, rng: self.open(x),
            "relift": lambda history, x, p, rng: self.slots.update({history[0]: x}) or history[0],
        }
        options = {"initial": self.initial, "evolve": self.evolve, "restrict": lambda h: self.slots[h]} | options
        return scl.FunctionModel(**{name: known[name] for name in hooks}, **options)
