import mesa

import stochcont_lab as scl


class Household(mesa.Agent):
    """Now and then it decides whether to take the bus, by the subsidy and by what the whole town does."""

    rides = False

    def step(self):
        if self.random.random() < 0.2:
            appeal = self.model.subsidy + 2 * self.model.share - 1
            self.rides = self.random.gauss(appeal, 0.55) > 0


class Town(mesa.Model):
    def __init__(self, households):
        super().__init__()
        self.subsidy = self.share = 0.0
        for _ in range(households):
            Household(self)

    def step(self):
        self.agents.do("step")
        self.share = sum(household.rides for household in self.agents) / len(self.agents)


def evolve(town, p, tau, rng):
    town.subsidy = p
    town.random.seed(int(rng.integers(2**32)))  # or a copy of the town would repeat its random numbers
    for _ in range(tau):
        town.step()
    return town


model = scl.FunctionModel(
    initial=lambda p, rng: Town(1000), evolve=evolve, restrict=lambda town: town.share, limits=(0, 1), integer_tau=True
)
arguments = {"start": -0.5, "bounds": (-0.5, 0.5)}

if __name__ == "__main__":
    print(scl.Continuation(model, **arguments).run().special_points)
