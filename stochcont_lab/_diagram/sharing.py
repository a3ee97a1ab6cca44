"""How the branches of a diagram share one budget.

Before its turn, a branch is given an equal share of the calls that are left, as its own ``budget``. So a method that
plans to use all of its budget leaves some for the other branches. What a branch does not use stays in the pool, and a
branch that has stopped at its share gets another turn once the others have had theirs.
"""

from __future__ import annotations

import math

from .._results.cost import Cost
from .growing import lacks_other_way
from .plan import Plan


def cost(plan: Plan) -> Cost:
    return sum((member.driver.cost for member in plan.members.values()), plan.other_cost)


def calls_left(plan: Plan) -> float:
    return math.inf if plan.budget is None else max(plan.budget - cost(plan).calls, 0)


def stopped(plan: Plan) -> list[int]:
    """Return the members that have stopped at their budget."""
    return [n for n, member in plan.members.items() if member.driver.stop_reason(member.driver.record) == "budget"]


def share(plan: Plan, number: int) -> int | None:
    """Return the budget with which the member ``number`` is to take its turn."""
    driver = plan.members[number].driver
    if plan.budget is None:
        return None if plan.shares else driver.record.settings.budget
    # The search waits for the branches that have stopped, so those need leave nothing for it.
    waiting = int(plan.next_search() is not None and number not in stopped(plan))
    for key, member in plan.members.items():
        reason = member.driver.stop_reason(member.driver.record)
        waiting += key != number and (reason is None or (reason == "budget" and key > number))
        waiting += lacks_other_way(plan, key) and f"{key} other way" not in plan.tried
    return driver.cost.calls + int(calls_left(plan)) // (1 + waiting)


def next_topped_up(plan: Plan) -> int | None:
    """Return the first member that has stopped at its budget, and would now get a larger one."""
    for number in stopped(plan):
        run, now = plan.members[number].run, share(plan, number)
        # One that had no budget of its own was driven by hand, and stopped at the diagram's.
        if now is None or now > (run.cost.calls if run.settings.budget is None else run.settings.budget):
            return number
    return None
