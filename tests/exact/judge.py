"""The second opinion's judge, which here also holds the status to its meaning."""

from functools import cached_property

from certmpc.opinion import judge
from certmpc.opinion.arithmetic import precise

CERTIFIED, BAD_INPUT, BAD_LIMITS = 0, 3, 4


class Judge(judge.Judge):
    knows_the_cost = True  # a drawn weight is convex to float64's precision, so projecting it changes too little to see

    def faults(self, status, u, plan, gap):
        """Each starts with its kind and a colon."""
        certified = bool(status == CERTIFIED)
        faults = self.input_faults(certified, u, plan) + self.plan_faults(certified, plan, float(gap))
        return [*self._status_faults(status), *(f"{kind}: {text}" for kind, text in faults)]

    @cached_property
    def _order(self):
        """Whether all of the inputs' limits are in order, and whether some are clearly reversed."""
        statement = self.reading.statement
        pairs = [self.limits(entry.bounds, k) for entry in statement.inputs.values() for k in entry.steps]
        pairs += [self.limits(entry.rate, k) for entry in statement.inputs.values() for k in range(statement.horizon)]
        defined = [(low, high) for low, high in pairs if low is not None and high is not None]
        with precise():
            ordered = len(defined) == len(pairs) and all(low <= high for low, high in defined)
            return ordered, any(judge.apart(high, low) for low, high in defined)

    def _status_faults(self, status):
        if (status == BAD_INPUT) == self.finite:
            yield f"status: {status}, where the parameters are {'' if self.finite else 'not '}finite"
        elif status == BAD_LIMITS and self._order[0]:
            yield "status: the limits are in order"
        elif self.finite and status != BAD_LIMITS and self._order[1]:
            yield f"status: {status}, where limits are reversed"
